package plan

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"testing"

	"tailor/internal/testing/sonictest"
)

var updates = flag.Int("updates", 150, "the number of random updates")

// The fields have so few values that every packet can be tried.
const addresses, ports = 4, 4

func allPackets() (packets []sonictest.Packet) {
	for n := range addresses * ports * 2 {
		packets = append(packets, sonictest.Packet{
			"SRC_IP": fmt.Sprint("10.0.0.", n%addresses), "L4_DST_PORT": strconv.Itoa(n / addresses % ports),
			"IP_PROTOCOL": []string{"6", "17"}[n/addresses/ports],
		})
	}
	return packets
}

func randomLine(random *rand.Rand) hash {
	free := []int{0, 0, 1, 2}[random.IntN(4)]
	rule := hash{
		"PACKET_ACTION": []string{"FORWARD", "DROP"}[random.IntN(2)],
		"SRC_IP":        fmt.Sprintf("10.0.0.%d/%d", random.IntN(addresses)>>free<<free, 32-free),
	}
	switch low := random.IntN(ports); random.IntN(3) {
	case 0:
		rule["L4_DST_PORT"] = strconv.Itoa(low)
	case 1:
		rule["L4_DST_PORT_RANGE"] = fmt.Sprintf("%d-%d", low, low+random.IntN(ports-low))
	}
	if random.IntN(2) == 0 {
		rule["IP_PROTOCOL"] = []string{"6", "17"}[random.IntN(2)]
	}
	return rule
}

// edited inserts, deletes, replaces or moves one line, or turns its action round.
func edited(random *rand.Rand, acl []hash, fresh hash) []hash {
	acl = slices.Clone(acl)
	i := random.IntN(len(acl))
	switch old := acl[i]; random.IntN(5) {
	case 0:
		return slices.Insert(acl, random.IntN(len(acl)+1), fresh)
	case 1:
		if len(acl) > 1 {
			return slices.Delete(acl, i, i+1)
		}
	case 2:
		acl[i] = fresh
	case 3:
		return slices.Insert(slices.Delete(acl, i, i+1), random.IntN(len(acl)), old)
	default:
		acl[i] = maps.Clone(old)
		acl[i]["PACKET_ACTION"] = map[string]string{"FORWARD": "DROP", "DROP": "FORWARD"}[old["PACKET_ACTION"]]
	}
	return acl
}

// A trial is one switch under a series of updates.
type trial struct {
	*memory
	packets []sonictest.Packet
	allowed [][]string // the rules that each packet may meet
	tally   map[string]int
}

func (t *trial) allow(rules map[string]hash) {
	for i, p := range t.packets {
		t.allowed[i] = append(t.allowed[i], sonictest.Winners(rules, p)...)
	}
}

func (t *trial) check() {
	for key, rule := range t.Chip {
		if priority := sonictest.Priority(rule); strings.Contains(key, "_T") && (priority < 1000 || priority > 9998) {
			t.tb.Fatalf("%s has the priority %d", key, priority)
		}
	}
	for i, p := range t.packets {
		for _, winner := range sonictest.Winners(t.Chip, p) {
			if !slices.Contains(t.allowed[i], winner) {
				t.tb.Fatalf("%v meets %q, and may meet only %q", p, winner, t.allowed[i])
			}
		}
	}
}

// update applies a file, with kills, and reports whether the switch has got there.
func (t *trial) update(wanted map[string]hash) (reached bool) {
	t.allow(wanted)
	t.OnChange = t.check
	for o := (ApplyOptions{}); ; {
		t.killsIn = 0
		if t.random.IntN(3) == 0 {
			t.killsIn = 1 + t.random.IntN(20)
		}
		_, err := Apply(t.tb.Context(), t.job(wanted), o)
		_, isFull := errors.AsType[noRoom](err)
		switch fits := t.Room == 0 || len(wanted) <= t.Room; {
		case err == nil:
			t.killsIn = 0
			return true
		case errors.Is(err, errKilled):
			t.tally["kills"]++
			if t.random.IntN(2) == 0 {
				t.Drain()
			}
			if !o.Force && t.random.IntN(4) == 0 {
				return false // the next run has another file
			}
		case errors.Is(err, ErrNoHitlessOrder) && !o.Force && t.Room > 0:
			t.tally["stops for want of a hitless order"]++
			o.Force, t.OnChange = true, nil
		case isFull && !fits:
			t.tally["files too large"]++
			return false
		default:
			t.tb.Fatal(err)
		}
	}
}

func TestNoStateOnTheWayGivesAWrongVerdict(t *testing.T) {
	t.Parallel()
	const updatesEach = 5
	tally := map[string]int{}
	for seed := range uint64(*updates / updatesEach) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			m := newMemory(t, seed, map[string]string{"T": "L3"})
			m.ByPriority = seed%2 == 0
			var acl []hash
			for range 1 + m.random.IntN(14) {
				acl = append(acl, randomLine(m.random))
			}
			m.load(numbered("T", acl))
			if seed%4 >= 2 {
				m.Room = len(acl) + m.random.IntN(4)
			}
			trial := &trial{memory: m, packets: allPackets(), tally: tally}
			trial.allowed = make([][]string, len(trial.packets))
			trial.allow(m.Chip)
			for range updatesEach {
				for range 1 + m.random.IntN(4) {
					acl = edited(m.random, acl, randomLine(m.random))
				}
				wanted := numbered("T", acl)
				tally["updates"]++
				if !trial.update(wanted) {
					continue
				}
				clear(trial.allowed)
				trial.allow(wanted)
				trial.check()
				writes := m.writes
				if m.apply(m.job(wanted)); m.writes != writes || len(m.rules) != len(wanted) || len(m.Chip) != len(wanted) {
					t.Fatalf("the switch has %d rules, %d in the chip, for %d; a second run wrote %d times", len(m.rules), len(m.Chip), len(wanted), m.writes-writes)
				}
			}
		})
	}
	t.Log(tally)
}
