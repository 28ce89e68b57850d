package plan

import (
	"encoding/json"
	"flag"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"tailor/internal/device/sonic"
	"tailor/internal/must"
	"tailor/internal/testing/sonictest"
	"tailor/internal/testing/testenv"
)

var edits = flag.Int("edits", 0, "the number of edits of ClassBench ACLs of 200 to 2,000 lines; by default a few of the smallest")

// classBench returns the first lines of a rule set, with its port ranges as ranges.
func classBench(tb testing.TB, name string, n int) (acl []hash) {
	for text := range strings.Lines(string(must.Get(os.ReadFile(testenv.Data(tb, "classbench", name))))) {
		f := strings.Fields(strings.TrimPrefix(text, "@"))
		rule := hash{"ETHER_TYPE": "2048", "SRC_IP": f[0], "DST_IP": f[1], "PACKET_ACTION": []string{"FORWARD", "DROP"}[len(acl)%2]}
		for field, at := range map[string]int{"L4_SRC_PORT": 2, "L4_DST_PORT": 5} {
			switch low, high := f[at], f[at+2]; {
			case low == high:
				rule[field] = low
			case low != "0" || high != "65535":
				rule[field+"_RANGE"] = low + "-" + high
			}
		}
		if protocol, exact := strings.CutSuffix(f[8], "/0xFF"); exact {
			rule["IP_PROTOCOL"] = protocol
		}
		acl = append(acl, rule)
	}
	// Lines from all over the file, since the wide rules stand at its end.
	spaced := make([]hash, min(n, len(acl)))
	for i := range spaced {
		spaced[i] = acl[(i+1)*len(acl)/len(spaced)-1]
	}
	return spaced
}

func withDefaultDrop(acl []hash) map[string]hash {
	rules := numbered("T", acl)
	rules["T|DEFAULT_RULE"] = line("PRIORITY=1 ETHER_TYPE=2048 DROP")
	return rules
}

func TestAnEditTakesAboutOneCreate(t *testing.T) {
	t.Parallel()
	sets, sizes, each := []string{"acl1_10k", "fw1_10k"}, []int{200}, 15
	if *edits > 0 {
		sets, sizes = []string{"acl1_10k", "acl2_10k", "fw1_10k", "fw5_10k", "ipc1_10k"}, []int{200, 500, 1000, 2000}
		each = *edits / len(sets) / len(sizes)
	}
	creates, made := 0, 0
	for _, set := range sets {
		all := classBench(t, set, 10000)
		for _, size := range sizes {
			m, acl := newMemory(t, uint64(size), map[string]string{"T": "L3"}), classBench(t, set, size)
			m.load(withDefaultDrop(acl))
			own, most := 0, 0
			for range each {
				acl = edited(m.random, acl, all[m.random.IntN(len(all))])
				m.Log = nil
				m.apply(m.job(withDefaultDrop(acl)))
				n := strings.Count(fmt.Sprint(m.Log), "create")
				own, most = own+n, max(most, n)
			}
			t.Logf("%s, %d lines: %.2f creates an edit, and at most %d", set, size, float64(own)/float64(each), most)
			creates, made = creates+own, made+each
		}
	}
	t.Logf("%d edits: %.2f creates each", made, float64(creates)/float64(made))
	if creates == 0 || 2*creates > 3*made {
		t.Errorf("%d creates for %d edits", creates, made)
	}
}

// openConfig writes the lines of classBench as acl-loader's input.
func openConfig(acl []hash) []byte {
	type config = map[string]hash
	entries := map[string]map[string]json.RawMessage{}
	for i, rule := range acl {
		ip, transport := hash{"source-ip-address": rule["SRC_IP"], "destination-ip-address": rule["DST_IP"]}, hash{}
		if protocol := rule["IP_PROTOCOL"]; protocol != "" {
			var n int
			_, _ = fmt.Sscan(protocol, &n)
			ip["protocol"] = fmt.Sprint(n)
		}
		for leaf, field := range (hash{"source-port": "L4_SRC_PORT", "destination-port": "L4_DST_PORT"}) {
			if port := rule[field] + strings.Replace(rule[field+"_RANGE"], "-", "..", 1); port != "" {
				transport[leaf] = port
			}
		}
		action := hash{"forwarding-action": strings.Replace(rule["PACKET_ACTION"], "FORWARD", "ACCEPT", 1)}
		entries[fmt.Sprint(i+1)] = map[string]json.RawMessage{
			"config": must.Get(json.Marshal(hash{"sequence-id": fmt.Sprint(i + 1)})), "actions": must.Get(json.Marshal(config{"config": action})),
			"ip": must.Get(json.Marshal(config{"config": ip})), "transport": must.Get(json.Marshal(config{"config": transport})),
		}
	}
	return fmt.Appendf(nil, `{"acl": {"acl-sets": {"acl-set": {"t": {"acl-entries": {"acl-entry": %s}}}}}}`, must.Get(json.MarshalIndent(entries, "", "    ")))
}

// BenchmarkPlan5000 reads a switch through Redis, and an OpenConfig file, and plans.
func BenchmarkPlan5000(b *testing.B) {
	for _, set := range []string{"acl1_10k", "fw1_10k"} {
		acl := classBench(b, set, 5000)
		shuffled := slices.Clone(acl)
		newMemory(b, 1, nil).random.Shuffle(len(acl), func(i, j int) { shuffled[i], shuffled[j] = shuffled[j], shuffled[i] })
		befores := map[string][]hash{"first": nil, "edit": slices.Delete(slices.Clone(acl), 2500, 2501), "shuffle": shuffled}
		for _, name := range slices.Sorted(maps.Keys(befores)) {
			b.Run(set+"/"+name, func(b *testing.B) {
				s := sonictest.Start(b, map[string]string{"T": "L3"})
				s.Load(withDefaultDrop(befores[name]))
				db := must.Get(sonic.Dial(b.Context(), s.Socket))
				defer db.Close()
				job := &ACLs{Switch: sonic.NewSwitch(db, time.Minute), File: "f", Text: openConfig(acl)}
				for b.Loop() {
					b.ReportMetric(float64(len(must.Get(Show(b.Context(), job)).Steps)), "steps")
				}
			})
		}
	}
}

func TestOneSpareEntryIsEnoughForAChainOfMoves(t *testing.T) {
	t.Parallel()
	var acl []hash
	for i := range 60 { // each overlaps its neighbours
		acl = append(acl, line(fmt.Sprintf("L4_DST_PORT_RANGE=%d-%d %s", 10*i/3, 10*i/3+15, []string{"FORWARD", "DROP"}[i%2])))
	}
	m := newMemory(t, 1, oneTable)
	m.load(numbered("T", acl))
	m.Room = len(acl) + 1
	if p := m.apply(m.job(numbered("T", slices.Insert(acl, 0, line("IP_PROTOCOL=6 DROP"))))); p.Add != 1 || p.Move < 10 {
		t.Errorf("%+v", p.Counts)
	}
}
