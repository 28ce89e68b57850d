package simulation

import (
	"encoding/binary"
	"slices"
	"time"

	"tailor/flow"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
)

// This file checks all that the controller is told against the oracle: promise 1.
// Each allowance is one that docs/reference/openflow.md lists under "Where tailor shows".
type judge struct {
	direct   oracle
	answered int // events that have had an outcome, and that the oracle has run
	removals []ofp.FlowRemoved
	decoder  ofp.Decoder

	sizeLearnt                              [tableCount]bool // this worker has reported the table full
	groupRestored                           [3]bool          // after a reboot, and not named since
	everOwned, everRenumbered, everReleased bool
	faulted                                 bool // since every event last had its outcome
	mayLoseRemovals                         bool
	// rerunSince is when the first event was sent that a fault has left without a stored result, or zero.
	// Where it leaves no mark, it may run again, and remove a rule that it or a later one had added.
	rerunSince time.Time
}

const (
	// timerSlack is how far a timeout may be off. A moved rule's can be set only in whole seconds.
	timerSlack = 1100 * time.Millisecond
	// ageSlack is how far an age may be off. A checkpoint keeps times to the millisecond.
	ageSlack = 10 * time.Millisecond
)

// hear takes a message for the controller. A reply must come before its event's outcome.
func (w *world) hear(m ofp.Message) {
	switch {
	case m.Type() == ofp.TypeFlowRemoved:
		w.removals = append(w.removals, must.Get(ofp.ParseFlowRemoved(m)))
	case int(m.XID()) >= w.published:
		fail("stray reply", "the controller gets %v", m)
	default:
		e := &w.events[m.XID()]
		e.replies = append(e.replies, slices.Clone(m))
	}
}

// record takes the outcome of the next event.
func (w *world) record(refusal *flow.Error) {
	if w.killed {
		return
	}
	number, awaited := w.queue.record(refusal, w.now)
	if !awaited {
		fail("twice", "there are more outcomes than events")
	}
	w.floor, w.unchecked = number+1, true
	e, got := &w.events[number], noError
	if refusal != nil {
		got = codeOf(refusal)
	}
	if number < w.answered {
		if e.foundFull != (got == ofp.TableFull) && w.options.capacity != w.sw.limit {
			panic(undecided{})
		}
		w.noteRerun(e)
		return
	}
	e.foundFull = got == ofp.TableFull
	if w.log != nil && refusal != nil {
		w.log("\tthe controller is refused %v: %s", e.step, refusal.Code)
	}
	w.endOverdue()
	w.beforeEvent(e)
	w.judgeOutcome(e, got)
	w.answered++
}

func codeOf(refusal *flow.Error) ofp.ErrorCode {
	if e, err := ofp.ParseError(refusal.Wire); err == nil {
		return e.Code
	}
	if code := ofp.CodeOf(refusal); code != noError {
		return code
	}
	return ofp.FlowModUnknown
}

func (w *world) judgeOutcome(e *event, got ofp.ErrorCode) {
	want, at := noError, interval{e.sent, w.now}
	switch {
	case got == ofp.TableFull && e.orphaned && e.verb == add && w.isSaidToBeFull(e.table):
		return // an add that was in flight is judged by the size that tailor has been given
	case e.verb.isMod() && !e.bundled:
		want = w.direct.run(e.step, at, noError)
		if got == noError && want != noError && w.mayOverlook(e, want) {
			want = w.direct.run(e.step, at, want)
		}
		if got == noError && e.orphaned { // a mod that leaves no mark may lose its error, but must still have no effect
			want = noError
		}
		if got == ofp.TableFull {
			w.sizeLearnt[e.table] = true
		}
	case e.verb == addGroup || e.verb == deleteGroup:
		want = w.direct.runGroupMod(e.step, w.now)
		if want == ofp.GroupExists && got == noError && w.groupRestored[e.n] {
			want = noError // the controller has seen the switch restart, and expects no such group
		}
		w.groupRestored[e.n] = false
	case e.verb == commit:
		w.judgeCommit(e, got == noError, at)
		want = got
	case e.orphaned && e.verb != barrier:
		return // it may be refused as stale, and nobody hears its reply
	case e.bundled && e.verb != deleteAll && e.verb != deleteStrict:
		want = e.action.refusal()
	case got == noError:
		w.judgeReply(e)
	}
	if got != want {
		fail(errorKind(got, want), "%v gets %s, and directly %s", e.step, errorName(got), errorName(want))
	}
	if want != noError {
		w.spoilReload()
	}
	if e.crashed {
		w.blurRules()
	}
}

func errorKind(got, want ofp.ErrorCode) string {
	switch {
	case want == noError:
		return "invented " + got.String()
	case got == noError:
		return "lost " + want.String()
	}
	return "wrong error"
}

func errorName(code ofp.ErrorCode) string {
	if code == noError {
		return "no error"
	}
	return code.String()
}

func (w *world) isSaidToBeFull(table int) bool {
	n := w.direct.occupancy(table)
	return n > 0 && (n == w.options.capacity || n == w.sw.limit)
}

// knowsSize reports whether tailor has been told, or has learnt, the size of the table of an event.
func (w *world) knowsSize(e *event) bool {
	return w.options.capacity == w.sw.limit || (e.table < tableCount && e.verb == add && w.sizeLearnt[e.table])
}

// mayOverlook has the two errors that tailor cannot see when a batch folds. If the rule
// was not folded away after all, the tables will differ.
func (w *world) mayOverlook(e *event, code ofp.ErrorCode) bool {
	return code == badOutPort || (code == ofp.TableFull && !e.sizeKnown)
}

func (w *world) judgeCommit(e *event, accepted bool, at interval) {
	if e.orphaned && !accepted {
		return // the bundle ended with its session
	}
	var mods []*step
	var members []*event
	for _, number := range e.contents {
		member := &w.events[number]
		if deletes := member.verb == deleteAll || member.verb == deleteStrict; deletes || member.action.refusal() == noError {
			mods, members = append(mods, member.step), append(members, member)
		}
	}
	failed, want := w.direct.runBundle(mods, at, noError)
	if accepted && want != noError && w.mayOverlook(members[failed], want) {
		failed, want = w.direct.runBundle(mods, at, want)
	}
	switch {
	case want == noError && !accepted:
		fail("invented bundle error", "a bundle fails that directly succeeds")
	case want != noError && accepted:
		fail("lost bundle error", "a bundle succeeds, and directly %v gets %v", mods[failed], want)
	case e.orphaned:
	case len(e.replies) != 1 || (e.replies[0].Type() == ofp.TypeError) == accepted:
		fail("wrong reply", "a commit gets %v", e.replies)
	case want != noError && members[failed].sizeKnown && !hasError(members[failed].replies, want):
		fail("wrong bundle error", "in a bundle, %v gets %v, and directly %v", mods[failed], members[failed].replies, want)
	}
}

func hasError(replies []ofp.Message, code ofp.ErrorCode) bool {
	return slices.ContainsFunc(replies, func(m ofp.Message) bool {
		e, err := ofp.ParseError(m)
		return err == nil && e.Code == code
	})
}

// judgeReply takes an accepted event that changes no rule.
func (w *world) judgeReply(e *event) {
	switch {
	case e.verb == barrier || e.bundled:
	case e.verb == packetOut:
		if e.packets == 0 {
			fail("lost packet", "a packet-out succeeds, and the switch has not had it")
		}
	case len(e.replies) == 0 || (len(e.replies) > 1 && e.verb != flowStats):
		fail("wrong reply", "%v gets %v", e.step, e.replies)
	case e.verb == flowStats:
		w.judgeView(e)
	case e.verb == aggregateStats:
		w.judgeAggregate(e)
	case e.verb == tableStats:
		body := must.Get(ofp.ParseMultipart(e.replies[0])).Body
		for _, table := range w.tables {
			got, want := int(binary.BigEndian.Uint32(body[table*tableStatsSize+4:])), w.direct.occupancy(table)
			if got != want {
				fail("wrong count", "table %d shows %d rules, and directly %d", table, got, want)
			}
		}
	}
	e.replies = nil
}

func (w *world) judgeAggregate(e *event) {
	got, _ := ofp.ParseAggregate(e.replies[0])
	want, exact := ofp.Aggregate{}, true
	for _, r := range w.direct.rules {
		if e.selects(r) {
			want.Rules, want.Packets, exact = want.Rules+1, want.Packets+r.packets, exact && !r.inexact
		}
	}
	want.Bytes = packetBytes * want.Packets
	if got.Rules != want.Rules {
		fail("wrong count", "%v shows %d rules, and directly %d", e.step, got.Rules, want.Rules)
	}
	if exact && got != want {
		fail("wrong counters", "%v shows %+v, and directly %+v", e.step, got, want)
	}
}

func (w *world) judgeView(e *event) {
	unseen := slices.DeleteFunc(slices.Clone(w.direct.rules), func(r *rule) bool { return !e.selects(r) })
	for _, reply := range e.replies {
		page, _, err := w.decoder.FlowStats(reply)
		if err != nil {
			fail("wrong reply", "%v", err)
		}
		for i := range page {
			where, _ := space.locate(&page[i].Rule.Match)
			got := modOf(&page[i].Rule, where)
			place := slices.Index(unseen, w.direct.find(&got))
			if place < 0 {
				fail("wrong view", "the controller sees a rule that it would not directly: %v", step{mod: got})
			}
			w.judgeRule(unseen[place], got, &page[i])
			unseen = slices.Delete(unseen, place, place+1)
		}
	}
	if len(unseen) > 0 {
		fail("wrong view", "the controller does not see %v", step{mod: unseen[0].mod})
	}
}

func (w *world) judgeRule(r *rule, got mod, stats *ofp.FlowStats) {
	want := r.mod
	if r.inexact || r.restored { // these two only steer a mod
		want.checkOverlap, want.resetCounts = got.checkOverlap, got.resetCounts
	}
	if r.restored && got.hard != 0 {
		want.hard = min(want.hard, got.hard)
	}
	if got != want {
		fail("wrong view", "the controller sees %v, and directly %v", step{mod: got}, step{mod: want})
	}
	if !r.inexact {
		judgeHistory(r, stats, w.now)
	}
}

// judgeHistory compares a rule's counters and age.
func judgeHistory(r *rule, stats *ofp.FlowStats, now time.Time) {
	if stats.Packets != r.packets || stats.Bytes != packetBytes*r.packets {
		fail("wrong counters", "%v shows %d packets and %d bytes, and directly %d packets", step{mod: r.mod}, stats.Packets, stats.Bytes, r.packets)
	}
	born := now.Add(-stats.Duration)
	if born.Before(r.born.from.Add(-ageSlack)) || born.After(r.born.to.Add(ageSlack)) {
		fail("wrong age", "%v is %v old, and directly %v", step{mod: r.mod}, stats.Duration, now.Sub(r.born.to))
	}
}

// judgeRemovals compares the flow-removed messages, when every event has its outcome.
func (w *world) judgeRemovals() {
	owed := w.direct.removed
	for i := range w.removals {
		report := &w.removals[i]
		where, _ := space.locate(&report.Rule.Match)
		got := modOf(&report.Rule, where)
		place := slices.IndexFunc(owed, func(r removal) bool { return r.reportedBy(&got, report.Reason) })
		ofRerun := !w.rerunSince.IsZero() && report.Duration <= w.now.Sub(w.rerunSince)
		if place < 0 && !ofRerun {
			fail("wrong removal", "the controller is told of one for reason %d that it would not be directly: %v", report.Reason, step{mod: got})
		}
		if place < 0 {
			continue
		}
		r := &owed[place]
		if mayShow := r.inexact || (r.inexactRemoval && w.everOwned) || w.mayLoseRemovals; !mayShow {
			judgeHistory(&r.rule, &report.FlowStats, r.at)
		}
		owed = slices.Delete(owed, place, place+1)
	}
	if len(owed) > 0 && !w.mayLoseRemovals {
		fail("lost removal", "the controller is not told of %v", step{mod: owed[0].mod})
	}
	w.removals, w.direct.removed, w.mayLoseRemovals, w.rerunSince = w.removals[:0], nil, false, time.Time{}
}

func (r *removal) reportedBy(got *mod, reason uint8) bool {
	sameRule := r.table == got.table && r.priority == got.priority && r.match == got.match && r.cookie == got.cookie
	sameTimeouts := r.idle == got.idle && (r.hard == got.hard || r.restored)
	eitherTimeout := r.hard != 0 && r.idle != 0 && max(reason, r.reason) <= ofp.RemovedHardTimeout
	return sameRule && sameTimeouts && (reason == r.reason || eitherTimeout)
}

// judgeTimeouts lets a rule end when the switch has dropped it, if its time has come. One that
// is dropped too early stays in the oracle, and shows as a difference.
func (w *world) judgeTimeouts() {
	for i := len(w.direct.rules) - 1; i >= 0; i-- {
		r := w.direct.rules[i]
		if !r.timed() {
			continue
		}
		hard, idle := r.deadlines()
		mayEnd := r.restored || w.now.Add(timerSlack).After(earliest(hard.from, idle.from))
		if mayEnd && !w.switchHolds(r) {
			reason := ofp.RemovedHardTimeout
			if idle.from.Before(hard.from) {
				reason = ofp.RemovedIdleTimeout
			}
			w.allow(r.table, r.match.packets())
			w.direct.remove(func(other *rule) bool { return other == r }, reason, w.now)
			continue
		}
		end := hard.to
		if !w.everRenumbered { // a move starts the idle timer again
			end = earliest(end, idle.to)
		}
		if late := w.now.Sub(end); late > timerSlack && w.queue.idle() {
			fail("never expires", "%v is still on the switch %v after its timeout", step{mod: r.mod}, late)
		}
	}
}

// endOverdue lets a rule end that tailor has deleted, not moved, because its hard timeout was over.
func (w *world) endOverdue() {
	if !w.everRenumbered {
		return
	}
	for i := len(w.direct.rules) - 1; i >= 0; i-- {
		r := w.direct.rules[i]
		if r.hard == 0 {
			continue
		}
		hard, _ := r.deadlines()
		removes := func(e event) bool {
			return e.verb == deleteGroup || e.verb == commit || ((e.verb == deleteAll || e.verb == deleteStrict) && e.selects(r))
		}
		if (r.restored || !w.now.Before(hard.from)) && !w.switchHolds(r) && !slices.ContainsFunc(w.events[w.answered:w.published], removes) {
			w.allow(r.table, r.match.packets())
			w.direct.remove(func(other *rule) bool { return other == r }, ofp.RemovedHardTimeout, w.now)
		}
	}
}

// switchHolds reports whether the switch has an entry for a rule with a timeout. Its cookie tells it
// from most others. Of twins on a renumbered switch, the one that is due first is taken to go first.
func (w *world) switchHolds(r *rule) bool {
	entries := 0
	for _, e := range w.sw.tables[r.table] {
		same := e.verdict.region == int16(r.match) && e.rule.Cookie == uint64(r.cookie) && e.rule.Expires()
		if same && (w.everRenumbered || int(e.rule.Priority) == r.priority) {
			entries++
		}
	}
	due := func(r *rule) time.Time {
		hard, idle := r.deadlines()
		return earliest(hard.from, idle.from)
	}
	for _, twin := range w.direct.rules {
		if w.everRenumbered && twin.table == r.table && twin.match == r.match && twin.cookie == r.cookie && twin.timed() && due(twin).After(due(r)) {
			entries--
		}
	}
	return entries > 0
}

// judgeRelease checks that a released switch has the controller's priorities, and nothing else.
func (w *world) judgeRelease() {
	w.everReleased = true
	if !w.released {
		return
	}
	for _, e := range w.sw.query(flow.Mod{Rule: flow.Rule{Table: flow.AllTables}}) {
		held := modOf(&e.rule, region(e.verdict.region))
		if w.direct.find(&held) == nil {
			fail("not released", "the switch still holds %v", step{mod: held})
		}
	}
}

// noteFault takes the end of a worker. Events whose results were not stored will have outcomes again.
func (w *world) noteFault(killed bool) {
	w.floor = w.queue.storedEvents()
	w.faulted, w.mayLoseRemovals = true, true
	w.declined = w.declined || w.wiped // the count is lost with the batch
	if w.floor < w.published && w.rerunSince.IsZero() {
		w.rerunSince = w.events[w.floor].sent
	}
	for i := w.answered; i < w.published; i++ {
		e := &w.events[i]
		e.orphaned, e.crashed, e.sizeKnown = true, e.crashed || killed, w.options.capacity == w.sw.limit
	}
	if killed {
		w.blurRules()
	}
}

// noteRerun takes an event whose first result was lost. If it has run again, its rules' times are later.
func (w *world) noteRerun(e *event) {
	for _, r := range w.direct.rules {
		for _, at := range []*interval{&r.born, &r.written, &r.used} {
			if !at.to.Before(e.sent) {
				at.to = w.now
			}
		}
	}
}

// blurRules allows for a crash, or the end of a worker that has released the switch. Both lose
// the corrections of moved and kept rules.
func (w *world) blurRules() {
	for _, r := range w.direct.rules {
		r.inexact = r.inexact || w.everOwned || w.everReleased
		r.restored = r.restored || (w.everReleased && r.hard != 0) // it keeps only what was left of its timeout
	}
}

// noteReboot expects the rules back with new counters. Meanwhile a packet meets its rule or none.
func (w *world) noteReboot() {
	now := interval{w.now, w.now}
	for _, r := range w.direct.rules {
		r.packets, r.born, r.used, r.restored = 0, now, now, true
	}
	for _, table := range w.tables {
		w.allowed = append(w.allowed, meeting{miss(table), allPackets, w.answered})
	}
	w.mayLoseRemovals, w.groupRestored = true, w.direct.groups
}
