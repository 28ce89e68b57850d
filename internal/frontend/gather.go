package frontend

import (
	"context"
	"fmt"
	"time"

	"tailor/flow"
	"tailor/internal/openflow/event"
	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/pipeline"
	"tailor/internal/reload"
)

// Once a wildcard delete has come to an exclusive switch, the front end gathers until the rules are
// back or the controller falls silent, and then sends only what has changed.
const (
	// briefQuiet is the silence that ends a narrow delete, or a reload whose controller waits for an answer.
	briefQuiet = 30 * time.Millisecond
	// A reload ends after so many times its silence, or so many events, whatever follows.
	longestReload = 5
	largestReload = 1 << 18
	// askAgain is how soon a sender that was not yet silent is asked again.
	askAgain = 5 * time.Millisecond
)

// gathering is a reload on its way in. Its maps are by an event's place in it.
type gathering struct {
	events []*event.Event
	// senders has, by the name of their session, those whose events wait here.
	senders map[string]Sender

	wide    bool
	awaited reload.Awaited
	objects int  // groups and meters that were wiped and are not back
	refills bool // an add has come since the last wipe
	// asks says that the last event about rules wants an answer.
	asks bool

	last  time.Time     // when that event came
	ask   time.Time     // when to ask the sender about its silence, at the earliest
	spent time.Duration // the controller's time since the first event

	// The events that went ahead have their outcomes already, which wait for their turn.
	passed map[int]*flow.Error
	// commits has the contents of each bundle whose commit is put off.
	commits map[int][]event.Event

	packets []heldPacket
	// firstTable is table 0 after so many of the events. It is nil until a packet-out needs it.
	firstTable *flow.Table
	followed   int
}

// hold appends an event that waits for the end.
func (g *gathering) hold(from Sender, e *event.Event) {
	g.events, g.senders[e.Switch] = append(g.events, e), from
}

// pass appends an event that has its outcome.
func (g *gathering) pass(e *event.Event, refusal *flow.Error) {
	g.passed[len(g.events)], g.events = refusal, append(g.events, e)
}

func (g *gathering) awaits() bool { return g.awaited.Len() > 0 || g.objects > 0 }

// patience returns the silence that ends the reload. A barrier after adds, with nothing behind it, is
// most likely awaited. Silence after a wide wipe is most likely a controller at work.
func (g *gathering) patience(wait time.Duration) time.Duration {
	switch {
	case !g.awaits() && g.asks:
		return 0
	case !g.awaits():
		return pipeline.BurstDelay
	case !g.wide || (g.asks && g.refills):
		return min(briefQuiet, wait)
	}
	return wait
}

func (g *gathering) due(wait time.Duration) time.Time {
	due := g.last.Add(g.patience(wait))
	if due.Before(g.ask) {
		return g.ask
	}
	return due
}

// reloads reports whether wipes are gathered.
func (f *Front) reloads() bool { return f.reloadable && f.rules.Exclusive() }

func (f *Front) merges(from Sender) bool { return f.config.MergeBarriers || from.MergesBarriers() }

func (f *Front) beginsReload(from Sender, e *event.Event) bool {
	switch {
	case f.reload != nil || (e.Kind == event.Mod && e.Mod.Command != flow.Delete) || e.Kind == event.Barrier || !f.reloads():
		return false
	case e.Kind == event.Mod:
		return reload.Takes(e)
	}
	return f.merges(from) && from.MayWrite() && (reload.Begins(e) || f.mayPutOff(e))
}

func (f *Front) beginReload(ctx context.Context, now time.Time) error {
	if err := f.flush(ctx); err != nil {
		return err
	}
	f.reload = &gathering{last: now, passed: map[int]*flow.Error{}, commits: map[int][]event.Event{}, senders: map[string]Sender{}}
	return nil
}

// gather takes the first events into the reload, or ends it and takes none.
func (f *Front) gather(ctx context.Context, from Sender, events []event.Event, now time.Time) (taken int, err error) {
	g, e := f.reload, &events[0]
	isMessage := e.Kind == event.Message
	mayMerge := f.merges(from) && (!isMessage || from.MayWrite())
	switch {
	case g.packetDependsOn(e) && (reload.Takes(e) || (isMessage && f.mayPutOff(e))):
		return 0, f.flushReload(ctx, "a packet-out that later rules would have caught")
	case g.spent >= longestReload*f.config.ReloadWait/2 && g.refills && e.Kind == event.Mod && f.wipesWidely(&e.Mod):
		return 0, f.flushReload(ctx, "the next reload") // which would else meet this one's limit halfway
	case e.Kind == event.Barrier && g.standsBy(e):
		return f.overtake(ctx, from, events, now)
	case e.Kind == event.Barrier && !mayMerge:
		g.events = append(g.events, e)
		return 1, f.flushReload(ctx, "a barrier; --merge-barriers lets a reload reach across those")
	case e.Kind == event.Barrier:
		g.asks = true
	case reload.Takes(e) && (!isMessage || mayMerge):
		f.noteInReload(e)
		g.asks = false
	case isMessage && mayMerge && f.mayPutOff(e):
		return f.putOff(ctx, from, events, now)
	case isMessage && from.MayWrite() && g.wide && consultsTables(e.Raw):
		f.holdPacket(from, e)
		return 1, f.checkLimits(ctx)
	case isMessage && f.overtakes(e, mayMerge):
		return f.overtake(ctx, from, events, now)
	default:
		return 0, f.flushReload(ctx, describe(e))
	}
	g.hold(from, e)
	return 1, f.noteActivity(ctx, now)
}

func (f *Front) wipesWidely(m *flow.Mod) bool {
	if m.Command != flow.Delete {
		return false
	}
	removed, _ := f.rules.Table().Effect(nil, m) // a delete is never refused
	return reload.Wide(m, len(removed))
}

func describe(e *event.Event) string {
	switch {
	case e.Kind == event.Mod:
		return "a mod with a buffered packet"
	case e.Raw == nil:
		return "a fence"
	}
	return "a " + ofp.Message(e.Raw).Type().String()
}

// noteInReload keeps track of what a mod, or a message about objects, wipes and brings back.
func (f *Front) noteInReload(e *event.Event) {
	g, table := f.reload, f.rules.Table()
	switch {
	case e.Kind == event.Message && objects.Deletes(e.Raw):
		var removed []flow.Change
		for _, r := range objects.Orphans(table, e.Raw) {
			removed = append(removed, flow.Change{Old: r})
		}
		g.awaited.Wipe(removed)
		if wiped := f.objects.Count(ofp.Message(e.Raw).Type()); objects.Wipes(e.Raw) && wiped > 0 {
			g.objects, g.wide, g.refills = g.objects+wiped, true, false
		}
	case e.Kind == event.Message:
		g.objects = max(g.objects-1, 0)
	case e.Mod.Command == flow.Delete:
		removed, _ := table.Effect(nil, &e.Mod) // a delete is never refused
		g.awaited.Wipe(removed)
		if reload.Wide(&e.Mod, len(removed)) {
			g.wide, g.refills = true, false
		}
	case e.Mod.Command == flow.Add:
		g.awaited.Return(&e.Mod.Rule)
		g.refills = true
	}
}

// longestSilence returns the most that the reload waits for its next event.
func (f *Front) longestSilence() time.Duration {
	if f.reload.wide {
		return f.config.ReloadWait
	}
	return min(briefQuiet, f.config.ReloadWait)
}

// noteActivity takes the arrival of an event about rules.
func (f *Front) noteActivity(ctx context.Context, now time.Time) error {
	g := f.reload
	// A longer gap would have ended the reload if it had been the controller's, so it was a delay on the way.
	g.spent, g.last = g.spent+min(now.Sub(g.last), f.longestSilence()), now
	return f.checkLimits(ctx)
}

func (f *Front) checkLimits(ctx context.Context) error {
	g, wait := f.reload, f.longestSilence()
	switch {
	case len(g.events) >= largestReload:
		return f.flushReload(ctx, fmt.Sprintf("its limit of %d messages", largestReload))
	case g.spent >= longestReload*wait:
		return f.flushReload(ctx, fmt.Sprintf("its limit of %d times --reload-wait", longestReload))
	}
	return nil
}

// awaitSilence ends a reload that is due, once its senders confirm that the silence is their own.
func (f *Front) awaitSilence(ctx context.Context, now time.Time) error {
	g := f.reload
	for _, from := range g.senders {
		if g.awaits() && !from.Silent(g.patience(f.config.ReloadWait)) {
			g.ask = now.Add(askAgain)
			return nil
		}
	}
	if g.asks && g.refills {
		return f.flushReload(ctx, "a barrier that seemed to be awaited")
	}
	return f.flushReload(ctx, "")
}

// PartingXID marks the barrier that a proxy sends after a controller's last message.
const PartingXID = 0x7a11_0e0f

// standsBy reports whether a session's message need not see the reload's effect. Nothing orders the messages of two
// connections, so that holds for a session which has no part in it. Nobody reads the answer to a parting barrier.
func (g *gathering) standsBy(e *event.Event) bool {
	if e.Switch == "" || e.Raw == nil {
		return false
	}
	isParting := e.Kind == event.Barrier && ofp.Message(e.Raw).XID() == PartingXID && len(g.packets) == 0
	return g.senders[e.Switch] == nil || isParting
}

// overtakes reports whether a message need not wait for the reload, and must not end it.
func (f *Front) overtakes(e *event.Event, merges bool) bool {
	m := ofp.Message(e.Raw)
	if f.reload.standsBy(e) && onlyReads(m) {
		return true
	}
	if m == nil || (!merges && !f.reload.wide) {
		return false
	}
	switch kind := m.Type(); kind {
	case ofp.TypeSetAsync, ofp.TypeSetConfig:
		return !f.owesRemovals() // whose delivery these could change
	case ofp.TypeRoleRequest:
		return f.reload.wide && len(f.reload.packets) == 0 // which the new role could forbid
	case ofp.TypeBundleAdd:
		return merges
	case ofp.TypeBundleControl:
		control, err := ofp.ParseBundleControl(m)
		return merges && err == nil && control.Op != ofp.BundleCommit
	}
	return ofp.FlushesConnections(m) || (f.reload.wide && touchesNoRule(m))
}

func (f *Front) owesRemovals() bool {
	for r := range f.rules.Table().All() {
		if r.Flags&flow.SendFlowRemoved != 0 {
			return true
		}
	}
	return false
}

// overtake passes messages on at once. Their outcomes wait for the reload's.
func (f *Front) overtake(ctx context.Context, from Sender, events []event.Event, now time.Time) (taken int, err error) {
	g := f.reload
	events = events[:f.overtakers(from, events)]
	refusals, err := from.Pass(events, f.forwarder(ctx))
	if err != nil {
		return 0, err
	}
	for i, refusal := range refusals {
		g.pass(&events[i], refusal)
	}
	if kind := ofp.Message(events[0].Raw).Type(); kind == ofp.TypeBundleAdd || kind == ofp.TypeBundleControl {
		g.asks, g.senders[events[0].Switch] = false, from
		return len(refusals), f.noteActivity(ctx, now)
	}
	return len(refusals), f.checkLimits(ctx)
}

// overtakers counts the first events that may overtake and are of one type, so that they could go together.
func (f *Front) overtakers(from Sender, events []event.Event) (n int) {
	kind := ofp.Message(events[0].Raw).Type()
	for n = 1; n < len(events) && events[n].Kind == event.Message && ofp.Message(events[n].Raw).Type() == kind; n++ {
		if !f.overtakes(&events[n], f.merges(from)) {
			break
		}
	}
	return n
}
