package frontend

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"tailor/flow"
	"tailor/internal/device/model"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/pipeline"
	"tailor/internal/trace"
	"tailor/profiles"
)

const ms = time.Millisecond

var (
	wipe    = mod("delete")
	barrier = trace.Event{Kind: trace.Barrier, Raw: ofp.New(ofp.V13, ofp.TypeBarrierRequest, 1, nil)}
	dump    = message(must.Get((&ofp.Encoder{Version: ofp.V13}).FlowQuery(1, nil)))
)

func message(m ofp.Message) trace.Event { return trace.Event{Kind: trace.Message, Raw: m} }

func packetTo(host byte) trace.Event { return message(oftest.Probe(ofp.V13, [4]byte{10, 0, 0, host})) }

// lines returns the adds of an ACL that has one line for each host.
func lines(from, to int) (adds []trace.Event) {
	for i := from; i < to; i++ {
		adds = append(adds, mod(fmt.Sprintf("priority=%d,ip,nw_dst=10.0.0.%d actions=1", 100-i, i)))
	}
	return adds
}

const aclLines = 20

// A session is a controller on a virtual clock, whose switch holds an ACL.
type session struct {
	*rig
	name    string
	delayed bool // some of its messages are on their way
	packets int  // the packet-outs that have reached the switch
}

func newSession(t *testing.T) *session {
	c := pipeline.Config{Exclusive: true, MergeBarriers: true}
	s := &session{rig: newRig(t, must.Get(model.NewStock(profiles.Default(), 0, nil)), Config{Config: c}), name: "controller"}
	s.play(lines(0, aclLines)...)
	s.batches = nil
	return s
}

func (s *session) Silent(time.Duration) bool { return !s.delayed }

func (s *session) Pass(events []trace.Event, _ Forward) ([]*flow.Error, error) {
	if ofp.Message(events[0].Raw).Type() == ofp.TypePacketOut {
		s.packets++
	}
	return []*flow.Error{nil}, nil
}

func (s *session) say(events ...trace.Event) {
	events = slices.Clone(events)
	for i := range events {
		events[i].Switch = s.name
	}
	must.Do(s.Take(s.tb.Context(), s, events))
}

// pause lets time pass, and returns how much of it the front end took to become idle.
func (s *session) pause(length time.Duration) (busy time.Duration) {
	start := s.now
	for due, _ := s.Due(); !s.Idle() && !due.After(start.Add(length)); due, _ = s.Due() {
		if due.After(s.now) {
			s.now = due
		}
		must.Do(s.Tick(s.tb.Context(), false))
	}
	busy, s.now = s.now.Sub(start), start.Add(length)
	return busy
}

// outcome waits for the end, and returns the number of flow-mods that the switch has had, and the reloads that were cut.
func (s *session) outcome() (sent int, cuts []Cut) {
	s.pause(time.Minute)
	for _, b := range s.batches {
		sent += b.Sent
		if b.Cut != nil {
			cuts = append(cuts, *b.Cut)
		}
	}
	return sent, cuts
}

func TestAReloadWaitsNoLongerThanNeeded(t *testing.T) {
	for name, c := range map[string]struct {
		rest []trace.Event
		want time.Duration
	}{
		"nothing":                  {nil, time.Second},
		"a barrier":                {[]trace.Event{barrier}, time.Second},
		"some rules":               {lines(0, 5), time.Second},
		"some rules and a barrier": {append(lines(0, 5), barrier), briefQuiet},
		"all rules":                {lines(0, aclLines), pipeline.BurstDelay},
		"all rules and a barrier":  {append(lines(0, aclLines), barrier), 0},
	} {
		s := newSession(t)
		s.say(wipe)
		s.say(c.rest...)
		if got := s.pause(time.Minute); got != c.want {
			t.Errorf("a wipe and %s: waited %v, want %v", name, got, c.want)
		}
	}
	s := newSession(t)
	s.say(mod("delete ip,nw_dst=10.0.0.3"))
	if got := s.pause(time.Minute); got != briefQuiet || s.Switch().Table().Len() != aclLines-1 {
		t.Errorf("one host's delete took %v, and left %d rules", got, s.Switch().Table().Len())
	}
}

func TestWhatEndsAReload(t *testing.T) {
	toPort := ofp.PacketOut{Buffer: ofp.NoBuffer, InPort: 1, Actions: ofp.Output(ofp.V13, 2), Data: make([]byte, 60)}
	parting := trace.Event{Kind: trace.Barrier, Raw: ofp.New(ofp.V13, ofp.TypeBarrierRequest, PartingXID, nil)}
	for name, c := range map[string]struct {
		from    string
		events  []trace.Event
		ends    bool
		packets int
	}{
		"an echo":                       {events: []trace.Event{message(ofp.New(ofp.V13, ofp.TypeEchoRequest, 1, nil))}},
		"a modify of a returned rule":   {events: []trace.Event{mod("modify_strict priority=100,ip,nw_dst=10.0.0.0 actions=1")}},
		"a packet to a port":            {events: []trace.Event{message(toPort.Encode(ofp.V13, 1))}, packets: 1},
		"a packet for a returned rule":  {events: []trace.Event{packetTo(2)}, packets: 1},
		"a packet that meets no rule":   {events: []trace.Event{packetTo(15)}},
		"a packet for a replaced rule":  {events: append([]trace.Event{packetTo(2)}, lines(2, 3)...), ends: true, packets: 1},
		"the controller's hanging up":   {events: []trace.Event{parting}},
		"the controller's dump":         {events: []trace.Event{dump}, ends: true},
		"a monitor's dump, and barrier": {from: "monitor", events: []trace.Event{dump, barrier}},
	} {
		s := newSession(t)
		s.say(wipe)
		s.say(lines(0, 10)...)
		author := s
		if c.from != "" {
			author = &session{rig: s.rig, name: c.from}
		}
		author.say(c.events...)
		s.pause(900 * ms)
		s.say(lines(10, aclLines)...)
		sent, cuts := s.outcome()
		if (sent > 0) != c.ends || (len(cuts) > 0) != c.ends || s.packets != c.packets || s.Switch().Table().Len() != aclLines {
			t.Errorf("%s: %d mods, cuts %v, %d packets, %d rules", name, sent, cuts, s.packets, s.Switch().Table().Len())
		}
	}
}

func TestOnlyTheControllersOwnSilenceCutsAReload(t *testing.T) {
	for delayed, want := range map[bool][]Cut{true: nil, false: {{Missing: 5, Silence: 8 * time.Second}}} {
		s := newSession(t)
		s.say(wipe)
		s.say(lines(0, 15)...)
		s.delayed = delayed
		s.pause(8 * time.Second)
		s.say(lines(15, 16)...)
		s.delayed = false
		s.pause(10 * ms)
		s.say(lines(16, aclLines)...)
		sent, cuts := s.outcome()
		if !slices.Equal(cuts, want) || (sent == 0) != delayed {
			t.Errorf("delayed on the way: %v; %d mods and cuts %v, want %v", delayed, sent, cuts, want)
		}
	}
}

func TestACutIsFoundThoughTheWipeIsRepeated(t *testing.T) {
	s := newSession(t)
	s.say(wipe)
	s.pause(7 * time.Second)
	s.say(append([]trace.Event{wipe}, lines(0, aclLines)...)...)
	_, cuts := s.outcome()
	if len(cuts) != 1 || cuts[0].Missing != aclLines || cuts[0].Silence.Round(time.Second) != 7*time.Second {
		t.Errorf("the cuts are %v", cuts)
	}
}

func TestAHostThatIsLearntAgainIsNoCut(t *testing.T) {
	s, host := newSession(t), mod("idle_timeout=300,dl_src=02:00:00:00:00:01 actions=1")
	s.say(host, wipe)
	s.say(lines(0, aclLines)...)
	s.pause(2 * time.Second)
	s.say(host)
	if sent, cuts := s.outcome(); sent != 3 || cuts != nil {
		t.Errorf("%d mods, and cuts %v", sent, cuts)
	}
}

func TestARevokedRuleIsNoCut(t *testing.T) {
	s := newSession(t)
	for _, n := range []int{aclLines - 1, aclLines} {
		s.say(wipe)
		s.say(lines(0, n)...)
		s.pause(2 * time.Second)
	}
	if sent, cuts := s.outcome(); sent != 2 || cuts != nil {
		t.Errorf("revoking a rule and granting it again took %d mods, with cuts %v", sent, cuts)
	}
}

func TestARevokedRuleGoesThoughTheControllerNeverRests(t *testing.T) {
	revoked := lines(0, 1)[0].Mod.Rule
	for name, c := range map[string]struct {
		chatter trace.Event
		latest  time.Duration
	}{
		"adds":   {mod("priority=1,arp actions=1"), longestReload * time.Second},
		"echoes": {message(ofp.New(ofp.V13, ofp.TypeEchoRequest, 1, nil)), 2 * time.Second},
	} {
		s := newSession(t)
		s.say(wipe)
		for range c.latest / (100 * ms) {
			s.now = s.now.Add(100 * ms)
			s.say(c.chatter)
			must.Do(s.Tick(t.Context(), true))
		}
		if s.Switch().Table().Get(revoked.Key()) != nil {
			t.Errorf("amid %s the rule is still there after %v", name, c.latest)
		}
	}
}

func TestReloadsInQuickSuccessionDoNotShareALimit(t *testing.T) {
	s := newSession(t)
	for range 20 {
		s.say(wipe)
		s.pause(300 * ms)
		s.say(lines(1, 10)...)
		s.pause(300 * ms)
		s.say(lines(10, aclLines)...)
		s.pause(300 * ms)
	}
	if sent, cuts := s.outcome(); sent != 1 || cuts != nil {
		t.Errorf("%d mods to revoke one rule, and cuts %v", sent, cuts)
	}
}

func FuzzHeadersOf(f *testing.F) {
	f.Add(uint32(1), must.Get(ofp.ParsePacketOut(packetTo(1).Raw)).Data)
	f.Add(ofp.PortController, append(make([]byte, 12), 0x81, 0, 0, 5))
	f.Fuzz(func(t *testing.T, port uint32, frame []byte) {
		if len(frame) < ethernetLen {
			return
		}
		headers := headersOf(ofp.PacketOut{InPort: port, Data: frame})
		if got, _ := headers.Get(flow.FieldByName("eth_dst")); !slices.Equal(got, frame[:6]) {
			t.Errorf("%x has the headers %v", frame, headers)
		}
	})
}
