package conversation

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
)

// A step is a burst of messages that ends in a barrier, or something that happens between two.
type step struct {
	happening happening
	messages  []message
}

type happening string

const (
	burst         happening = ""
	timePasses    happening = "every timeout ends"
	serveRestarts happening = "serve restarts"
	switchReboots happening = "the switch behind tailor reboots"
	reconnects    happening = "the controller reconnects"
)

type message struct {
	raw  ofp.Message
	text string
}

// A script is one controller's side of a conversation.
type script struct {
	version ofp.Version
	steps   []step
}

func (s script) String() string {
	lines := []string{s.version.String()}
	for _, st := range s.steps {
		for _, m := range st.messages {
			lines = append(lines, fmt.Sprintf("  %#x %s", m.raw.XID(), m.text))
		}
		lines = append(lines, "  -- "+cmp.Or(string(st.happening), "barrier"))
	}
	return strings.Join(lines, "\n")
}

// The tables. Packets start in the first two. Rules of one priority overlap only
// in the table that no packet reaches, since OpenFlow leaves their order open.
const (
	tables        = 5
	learnedTable  = 2
	tiedTable     = 3
	evictingTable = 4
)

var matches = []string{
	"", "ip", "udp", "tcp", "arp", "udp,nw_dst=10.0.0.0/8", "udp,nw_dst=10.0.0.0/24", "udp,nw_dst=10.0.0.1",
	"udp,nw_dst=10.0.0.2", "udp,nw_dst=10.0.1.0/24", "ip,nw_dst=10.0.1.1", "in_port=1", "in_port=1,ip", "dl_vlan=5",
}

// An author writes a script.
type author struct {
	*rand.Rand
	script
	encoder ofp.Encoder
	xid     uint32
	added   []string // earlier adds, which a reload sends again
	// Each script has only some features, so that the others do not always hide the rarer paths.
	timeouts, learns, evicts, flags bool
	timePassed                      bool
}

func write(seed uint64) script {
	a := &author{Rand: rand.New(rand.NewPCG(seed, 0))}
	a.version = pick(a, ofp.V10, ofp.V13, ofp.V13, ofp.V14, ofp.V15)
	a.encoder.Version = a.version
	a.timeouts, a.learns, a.flags = a.oneIn(2), a.oneIn(6), a.oneIn(2)
	a.evicts = a.version >= ofp.V14 && a.oneIn(4)
	if a.evicts {
		const eviction = 4
		a.burst(a.say("table-mod", ofp.New(a.version, ofp.TypeTableMod, 0, []byte{evictingTable, 0, 0, 0, 0, 0, 0, eviction})))
	}
	for range 4 + a.IntN(12) {
		switch n := a.IntN(200); {
		case n < 8 && a.timeouts:
			a.steps, a.timePassed = append(a.steps, step{happening: timePasses}), true
			a.added = slices.DeleteFunc(a.added, func(line string) bool { return strings.Contains(line, "idle_timeout") })
		case n == 8:
			a.steps = append(a.steps, step{happening: serveRestarts})
		case n == 9 && !a.timeouts && !a.learns && !a.evicts:
			a.steps = append(a.steps, step{happening: switchReboots})
		case n < 14:
			a.steps = append(a.steps, step{happening: reconnects})
		case n < 20 && a.version > ofp.V10:
			a.roles()
		case n < 45:
			a.burst(a.maybeBundled(a.reload())...)
		case n < 65:
			a.burst(a.maybeBundled(a.some(8, a.change))...)
		default:
			a.burst(a.some(14, a.anything)...)
		}
	}
	return a.script
}

func pick[T any](a *author, choices ...T) T { return choices[a.IntN(len(choices))] }

func (a *author) oneIn(n int) bool { return a.IntN(n) == 0 }

func (a *author) burst(messages ...message) {
	a.steps = append(a.steps, step{messages: slices.DeleteFunc(messages, func(m message) bool { return m.raw == nil })})
}

func (a *author) some(most int, next func() message) (messages []message) {
	for range 1 + a.IntN(most) {
		messages = append(messages, next())
	}
	return messages
}

func (a *author) say(text string, raw ofp.Message) message {
	a.xid++
	raw.SetXID(a.xid)
	return message{raw, text}
}

// mod returns no message if the version cannot say the line.
func (a *author) mod(line string) message {
	mod, err := flow.ParseMod(line)
	if err != nil {
		return message{}
	}
	if a.version == ofp.V10 && !mod.Command.Deletes() && mod.CookieMask == 0 {
		mod.Version = uint8(ofp.V10)
	}
	raw, err := a.encoder.AppendFlowMod(nil, 0, &mod)
	if err != nil {
		return message{}
	}
	return a.say(line, raw)
}

func (a *author) anything() message {
	switch n := a.IntN(20); {
	case n < 2:
		to := [4]byte{10, 0, byte(a.IntN(2)), byte(1 + a.IntN(2))}
		return a.say(fmt.Sprint("packet to ", to), oftest.Probe(a.version, to))
	case n == 2:
		return a.say("count the rules", ofp.CountQuery(a.version, 0))
	case n == 3:
		return a.say("list the rules", must.Get(a.encoder.FlowQuery(0, nil)))
	case n == 4:
		return a.barrier()
	}
	return a.change()
}

func (a *author) barrier() message {
	return a.say("barrier", ofp.New(a.version, ofp.TypeBarrierRequest, 0, nil))
}

func (a *author) change() message {
	table, key := a.key()
	switch n := a.IntN(20); {
	case n < 2 && a.version > ofp.V10:
		return a.object(pick(a, ofp.CommandAdd, ofp.CommandAdd, ofp.CommandModify, ofp.CommandDelete), uint32(1+a.IntN(2)), a.oneIn(3))
	case n < 5:
		return a.mod("delete_strict " + key + pick(a, "", "", "", ",out_port=2", ",cookie=1/1"))
	case n < 7:
		return a.mod("modify_strict " + key + a.flag("reset_counts") + " actions=" + a.actions(table))
	case n == 7:
		return a.mod("modify " + key + " actions=" + a.actions(table))
	case n == 8:
		return a.wipe()
	case n < 11 && len(a.added) > 0:
		return a.mod(pick(a, a.added...))
	}
	line := fmt.Sprintf("%s,cookie=%d%s%s%s", key, a.IntN(3), a.flag("send_flow_rem"), a.flag("check_overlap"), a.flag("reset_counts"))
	if table == evictingTable {
		line += fmt.Sprint(",hard_timeout=", 100+10*a.xid) // the rule that would end soonest is evicted
	} else if a.timeouts && a.oneIn(3) {
		timeout := pick(a, ",idle_timeout=500", ",hard_timeout=600")
		if a.timePassed { // over a rule that has long been idle, an idle timeout would end at some moment soon
			timeout = ",hard_timeout=600"
		}
		line += timeout
	}
	line += " actions=" + a.actions(table)
	if table != evictingTable {
		a.added = append(a.added, line)
	}
	return a.mod(line)
}

func (a *author) wipe() message {
	return a.mod("delete " + pick(a, "", "table=0,", "table=1,") + pick(a, "", "", "ip", "udp", "in_port=1", "cookie=1/1", "out_port=2"))
}

func (a *author) flag(name string) string {
	if a.flags && a.oneIn(7) {
		return "," + name
	}
	return ""
}

// key returns a table, and a priority and a match in it.
func (a *author) key() (table int, text string) {
	table = pick(a, 0, 0, 0, 0, 1, 1, learnedTable, tiedTable)
	if a.evicts && a.oneIn(3) {
		table = evictingTable
	}
	if a.version == ofp.V10 {
		table = 0
	}
	match := a.IntN(len(matches))
	priority := a.IntN(4)
	if table != tiedTable {
		priority = priority*len(matches) + match
	}
	return table, fmt.Sprintf("table=%d,priority=%d,%s", table, priority, matches[match])
}

func (a *author) actions(table int) string {
	switch n := a.IntN(12); {
	case n == 0:
		return pick(a, "group:1", "group:2", "meter:1,output:2")
	case n < 3 && table == 0 && a.version > ofp.V10:
		return "goto_table:1"
	case n == 3 && a.learns && table == 0:
		return "learn(table=2,priority=9" + pick(a, "", ",delete_learned,cookie=7") + ",eth_type=0x800,NXM_OF_IP_DST[])"
	}
	return pick(a, "drop", "output:2", "output:3", "controller:65535", "controller:65535")
}

func (a *author) object(command uint16, id uint32, meter bool) message {
	if meter {
		const kilobits, dropBand = 1, "\x00\x01\x00\x10\x00\x0f\x42\x40\x00\x00\x00\x00\x00\x00\x00\x00"
		head := ofp.MeterMod{Command: command, Flags: kilobits, ID: id}.Encode(a.version, 0)
		return a.say(fmt.Sprintf("meter-mod %d of %d", command, id), ofp.New(a.version, ofp.TypeMeterMod, 0, append(head.Body(), dropBand...)))
	}
	return a.say(fmt.Sprintf("group-mod %d of %d", command, id), ofp.GroupMod{Command: command, ID: id}.Encode(a.version, 0))
}

// reload wipes rules and sends earlier ones again, a few of them changed or all at a higher priority.
func (a *author) reload() []message {
	messages := a.some(2, a.wipe)
	if a.version > ofp.V10 && a.oneIn(3) {
		messages = append(messages, a.object(ofp.CommandDelete, ofp.AllGroups, false), a.object(ofp.CommandAdd, 1, false))
	}
	shift := pick(a, 0, 0, len(matches))
	for i, line := range a.added {
		var table, priority int
		_, _ = fmt.Sscanf(line, "table=%d,priority=%d", &table, &priority)
		a.added[i] = strings.Replace(line, fmt.Sprint("priority=", priority), fmt.Sprint("priority=", priority+shift), 1)
		if !a.oneIn(8) {
			messages = append(messages, a.mod(a.added[i]))
		}
	}
	return append(messages, a.change())
}

func (a *author) maybeBundled(messages []message) []message {
	if a.version == ofp.V10 || a.oneIn(2) {
		at := a.IntN(len(messages))
		return slices.Insert(messages, at, a.barrier())
	}
	bundle := []message{a.bundleControl("open a bundle", ofp.BundleOpen)}
	// In a bundle, Open vSwitch can hide earlier adds from a non-strict mod. And it crashes
	// if a group goes that a rule uses, so groups are only replaced as OVN does it, after all rules.
	replacesGroups := slices.ContainsFunc(messages, func(m message) bool { return objects.Wipes(m.raw) })
	messages = slices.DeleteFunc(messages, func(m message) bool {
		return m.raw == nil || objects.Deletes(m.raw) || (replacesGroups && strings.Contains(m.text, "group"))
	})
	if replacesGroups {
		messages = slices.Insert(messages, 0, a.mod("delete"), a.object(ofp.CommandDelete, ofp.AllGroups, false), a.object(ofp.CommandAdd, 1, false))
		messages = append(messages, a.mod("table=1,priority=200 actions=group:1"))
	}
	added := false
	for _, m := range messages {
		nonStrict := strings.HasPrefix(m.text, "modify ") || strings.HasPrefix(m.text, "delete ")
		if added && (nonStrict || m.raw.Type() == ofp.TypeGroupMod) {
			continue
		}
		added = added || strings.Contains(m.text, "actions=")
		bundle = append(bundle, inBundle(m))
	}
	if a.oneIn(10) {
		return append(bundle, a.bundleControl("discard it", ofp.BundleDiscard))
	}
	return append(bundle, a.bundleControl("commit it", ofp.BundleCommit))
}

const bundleFlags = ofp.BundleAtomic | ofp.BundleOrdered

func (a *author) bundleControl(text string, op ofp.BundleOp) message {
	return a.say(text, ofp.BundleControl{ID: 1, Op: op, Flags: bundleFlags}.Encode(a.version, 0))
}

func inBundle(m message) message {
	return message{must.Get(ofp.BundleAdd{ID: 1, Flags: bundleFlags, Message: m.raw}.Append(nil)), "  " + m.text}
}

// roles makes the controller a slave for one burst, and then master.
func (a *author) roles() {
	role := func(role uint32, generation uint64) message {
		return a.say(fmt.Sprint("role ", role, " in generation ", generation), ofp.Role{Role: role, Generation: generation}.Encode(a.version, 0))
	}
	const now = 1 // a rig adds the generation that it has reached
	a.burst(role(ofp.RoleSecondary, now), a.change(), role(ofp.RolePrimary, 0), a.change(), role(ofp.RolePrimary, now))
}
