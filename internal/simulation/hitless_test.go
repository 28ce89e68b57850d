package simulation

import (
	"encoding/binary"
	"slices"

	"tailor/flow"
)

// This file checks what packets meet: promise 2, and with it 3 and 4.
//
// After each instruction, the rules that the affected packets now meet are noted,
// with the number of events that had been answered. The oracle runs an event when
// its outcome comes, and first notes what the packets had met until then. Once all
// outcomes are in, each packet must have been seen only at a rule that it met
// directly at some time after the last answered event.
type hitless struct {
	seen    []meeting // on the switch, with event events answered
	allowed []meeting // directly, until event number event
	between []meeting // directly, but in the middle of a reload that is to be gathered
	// floor is the number of events with an outcome, or less while lost outcomes are made again.
	floor      int
	unchecked  bool // an outcome has come since the whole switch was looked at
	fellBack   bool // tailor has counted a fallback since the last judgement
	declined   bool // or an optimisation that gave way
	wiped      bool // the switch has had a wildcard delete
	reload     *reload
	modsSent   int // to the switch, placeholders aside
	modsBefore int // when the controller last spoke to an idle tailor
}

// A reload is a wipe and the adds after it, for as long as tailor must gather them.
type reload struct {
	before  []mod
	missing []mod // wiped rules whose matches have not come back
	ended   bool
}

// changed implements [watcher].
func (w *world) changed(table int, p packets) { w.look(table, p, w.floor) }

func (w *world) look(table int, p packets, answered int) {
	missed := w.sw.lookUp(table, p, func(e *entry, met packets) { w.seen = append(w.seen, meeting{e.verdict, met, answered}) })
	if !missed.empty() {
		w.seen = append(w.seen, meeting{miss(table), missed, answered})
	}
}

func (w *world) lookEverywhere(answered int) {
	for _, table := range w.tables {
		w.look(table, allPackets, answered)
	}
}

// sentPacket implements [watcher]. A packet-out is a fence, unless it may pass a reload.
func (w *world) sentPacket(data []byte) {
	number := int(binary.BigEndian.Uint32(data))
	w.events[number].packets++
	if w.events[number].packets > 1 {
		fail("twice", "the packet of a packet-out is sent again")
	}
	mayWait := func(e event) bool { return e.verb == deleteAll || e.verb == deleteGroup }
	mayPass := w.options.ownsSwitch() && slices.ContainsFunc(w.events[min(w.floor, number):number], mayWait)
	if !mayPass {
		w.lookEverywhere(number)
	}
}

// forced is told how many mods tailor has sent without a hitless order, and how many optimisations it has declined.
func (w *world) forced(mods, declines int) {
	w.fellBack, w.declined = w.fellBack || mods > 0, w.declined || declines > 0
}

// meetings appends what the packets meet directly in one table, or in all.
func (w *world) meetings(to []meeting, table int, p packets, until int) []meeting {
	for _, t := range w.tables {
		if t != table && table != flow.AllTables {
			continue
		}
		missed := w.direct.lookUp(t, p, func(r *rule, met packets) { to = append(to, meeting{r.verdict(), met, until}) })
		if !missed.empty() {
			to = append(to, meeting{miss(t), missed, until})
		}
	}
	return to
}

// allow lets the packets meet their present rules until the next event is answered.
func (w *world) allow(table int, p packets) { w.allowed = w.meetings(w.allowed, table, p, w.answered) }

// beforeEvent notes the state that an event is about to end.
func (w *world) beforeEvent(e *event) {
	r := w.reload
	if r != nil && !r.ended && !w.continuesReload(e) {
		r.ended = true
	}
	switch {
	case e.verb == commit || e.verb == deleteGroup:
		w.reload = nil
		w.allow(flow.AllTables, allPackets)
	case !e.verb.isMod() || e.bundled:
	case r != nil && !r.ended:
		w.between = w.meetings(w.between, e.table, e.match.packets(), w.answered)
		i := slices.IndexFunc(r.missing, func(m mod) bool { return m.table == e.table && m.match == e.match })
		if i >= 0 {
			r.missing = slices.Delete(r.missing, i, i+1)
		}
		r.ended = len(r.missing) == 0
		if !e.keepable() {
			w.spoilReload()
		}
	default:
		w.allow(e.table, e.match.packets())
		w.reload = w.beginReload(e)
		if w.reload != nil { // its adds may go to any table
			w.allow(flow.AllTables, allPackets)
		}
	}
}

// keepable reports whether a reload may leave a rule on the switch. Others are really deleted and added.
func (m *mod) keepable() bool { return !m.timed() && !m.sendFlowRemoved }

func (w *world) beginReload(e *event) *reload {
	gathers := w.options.ownsSwitch() && !w.released && w.options.batch != 1
	wipes := e.verb == deleteAll && e.match == everything && e.cookieMask == 0 && e.outPort == 0
	if !gathers || !wipes || !e.alone {
		return nil
	}
	r := &reload{before: w.policy()}
	for _, wiped := range w.direct.rules {
		if !e.selects(wiped) {
			continue
		}
		if !wiped.keepable() {
			return nil
		}
		r.missing = append(r.missing, wiped.mod)
	}
	if len(r.missing) == 0 {
		return nil
	}
	w.tally.wholeReloads++
	return r
}

func (w *world) continuesReload(e *event) bool {
	switch e.verb {
	case add:
		return e.prompt && !e.checkOverlap
	case barrier:
		return e.prompt && w.options.mergeBarriers && !e.last // or it may be awaited
	case packetOut, describe:
		return e.prompt
	}
	return false
}

// spoilReload lets packets see the reload's states, as they would directly.
func (w *world) spoilReload() {
	if w.reload != nil {
		w.allowed, w.reload = append(w.allowed, w.between...), nil
	}
}

func (w *world) policy() []mod {
	mods := make([]mod, len(w.direct.rules))
	for i, r := range w.direct.rules {
		mods[i] = r.mod
	}
	return mods
}

// judgePackets follows each call of the worker.
func (w *world) judgePackets() {
	if !w.queue.idle() {
		if w.unchecked {
			w.lookEverywhere(w.floor)
		}
		w.unchecked = false
		return
	}
	if !w.unchecked && len(w.seen) == 0 {
		return
	}
	w.endOverdue()
	past := len(w.allowed)
	w.allow(flow.AllTables, allPackets)
	for i := range w.seen {
		w.judgeMeeting(&w.seen[i])
	}
	w.judgeReload()
	w.judgeSettled(w.allowed[past:])
	stored := w.queue.storedEvents()
	w.allowed = slices.DeleteFunc(w.allowed[:past], func(m meeting) bool { return m.event < stored || stored == w.answered })
	w.seen, w.between = w.seen[:0], w.between[:0]
	w.unchecked, w.fellBack, w.declined, w.wiped, w.faulted = false, false, false, false, false
}

// strays returns those of the packets that were seen for which nothing allows it.
func (seen *meeting) strays(allowed []meeting) packets {
	strays := seen.packets
	for i := len(allowed) - 1; i >= 0; i-- {
		if a := &allowed[i]; seen.is(a.verdict) && a.event >= seen.event {
			strays = strays.without(a.packets)
			if strays.empty() {
				break
			}
		}
	}
	return strays
}

// judgeSettled compares the whole switch with the oracle's present state. Nothing excuses a difference.
func (w *world) judgeSettled(present []meeting) {
	w.seen = w.seen[:0]
	w.lookEverywhere(w.answered)
	for i := range w.seen {
		if strays := w.seen[i].strays(present); !strays.empty() {
			fail("wrong rule", "with every event answered, %v meets %v", strays, w.seen[i].verdict)
		}
	}
	for _, r := range w.direct.rules {
		hasItsPriority := func(e *entry) bool { return e.verdict.is(r.verdict()) && int(e.rule.Priority) == r.priority }
		if r.action.isClause() && !slices.ContainsFunc(w.sw.tables[r.table], hasItsPriority) {
			fail("wrong rule", "a conjunction needs the controller's priorities, and the switch lacks %v", step{mod: r.mod})
		}
	}
}

func (w *world) judgeMeeting(seen *meeting) {
	strays := seen.strays(w.allowed)
	if strays.empty() {
		return
	}
	// A fallback may always show the controller's own states. Only for want of room may it show others.
	rest := meeting{seen.verdict, strays, seen.event}
	mayLackRoom := w.sw.limit != 0 || w.options.capacity != 0
	fellBack := (w.fellBack && mayLackRoom) || ((w.fellBack || w.declined) && rest.strays(w.between).empty())
	mayHaveFallenBack := w.faulted && w.everFull // the count is lost with the batch
	switch {
	case fellBack || mayHaveFallenBack:
		w.tally.excused++
	case seen.region == noRule:
		fail("miss", "%v meets %v, with %d events answered", strays, seen.verdict, seen.event)
	default:
		fail("not hitless", "%v meets %v, with %d events answered", strays, seen.verdict, seen.event)
	}
}

// judgeReload is called with every event answered. A reload may not end early, and costs no mod if it changes nothing.
func (w *world) judgeReload() {
	r := w.reload
	if r == nil {
		return
	}
	if silence := w.now.Sub(w.lastSent); !r.ended && silence < reloadQuiet && w.now.Sub(w.burstBegan) < longestReload {
		fail("reload cut short", "it ends after %v of silence, with %d rules still to come back", silence, len(r.missing))
	}
	w.reload = nil
	changed := len(r.before) != len(w.direct.rules) || slices.ContainsFunc(r.before, func(m mod) bool {
		now := w.direct.find(&m)
		return now == nil || now.mod != m || m.flags() != 0
	})
	if sent := w.modsSent - w.modsBefore; !changed && !w.faulted && sent > 0 {
		fail("needless mods", "the switch got %d for a reload that changes nothing", sent)
	}
}
