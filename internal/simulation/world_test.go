package simulation

import (
	"errors"
	"fmt"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"time"

	"tailor/flow"
	"tailor/internal/fitness"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
	"tailor/profiles"
)

var (
	epoch = time.Date(2000, 1, 1, 0, 0, 0, 0, time.UTC)
	never = epoch.AddDate(100, 0, 0)
)

func earliest(a, b time.Time) time.Time {
	if b.Before(a) {
		return b
	}
	return a
}

const (
	// longestWait is how long an event may go without an outcome.
	longestWait = time.Minute
	// storeDelay is the longest that a result takes to be stored.
	storeDelay = 20 * time.Millisecond
	// mostTicks at one instant, and mostInstructions for one step, tell work from an endless loop.
	mostTicks, mostInstructions = 10_000, 1_000_000
)

// A failure is a broken promise.
type failure struct {
	kind, detail string
}

func (f *failure) String() string { return f.kind + ": " + f.detail }

// undecided ends a run in which an add has had two outcomes: its table's size is unknown,
// and the first result was lost in a fault.
type undecided struct{}

// fail ends the run.
func fail(kind, format string, args ...any) { panic(&failure{kind, fmt.Sprintf(format, args...)}) }

// A tally counts what runs have covered.
type tally struct {
	mods, instructions, faults int
	wholeReloads, excused      int
}

// A world is one run of a scenario.
type world struct {
	now    time.Time
	tables []int
	tally  *tally
	log    func(format string, args ...any) // or nil

	controller
	judge
	hitless
	sw    modelSwitch
	queue queue

	options  options
	released bool
	link     *link
	worker   *worker
	session  string
	sessions int

	fault        *step // the cut or kill to come, or nil
	fuse         int   // instructions until then
	everFull     bool  // some table of the switch has been full
	killed       bool
	instructions int       // of this step
	lastSent     time.Time // or zero, if the controller has since waited
	burstBegan   time.Time
}

// run returns the first broken promise of a scenario, or nil.
func run(sc *scenario, counts *tally, log func(string, ...any)) (f *failure) {
	w := &world{now: epoch, tables: sc.tables(), tally: counts, log: log, options: sc.options}
	defer func() {
		f = failureOf(recover())
		if f != nil {
			f.kind += w.circumstances()
		}
	}()
	w.encoder.Version, w.direct.limit = ofp.V13, sc.hardware.limit
	w.events = make([]event, 0, len(sc.steps)+8)
	w.sw = modelSwitch{hardware: sc.hardware, now: &w.now, groups: map[uint32]bool{}}
	w.survive(w.connect())
	for i := range sc.steps {
		w.do(&sc.steps[i])
	}
	w.await()
	w.fault = nil
	w.do(&step{verb: flowStats, mod: mod{table: flow.AllTables}})
	w.await()
	return nil
}

// circumstances tell failures of one kind apart, so that shrinking does not slip from one cause to another.
func (w *world) circumstances() (text string) {
	if w.everFull {
		text += ", full table"
	}
	if w.faulted {
		text += ", in recovery"
	}
	return text
}

func failureOf(panicked any) *failure {
	switch p := panicked.(type) {
	case nil, undecided:
		return nil
	case *failure:
		return p
	}
	_, stack, _ := strings.Cut(string(debug.Stack()), "\npanic(")
	lines := strings.Split(stack, "\n")
	return &failure{"panic", fmt.Sprintf("%v\n%s", panicked, strings.Join(lines[2:min(len(lines), 12)], "\n"))}
}

func (w *world) do(s *step) {
	w.instructions = 0
	if s.verb < send {
		w.say(s)
	} else {
		w.publish()
	}
	if w.log != nil {
		w.log("%v", s)
	}
	switch s.verb {
	case pause:
		w.passUntil(w.now.Add(time.Duration(s.ms)*time.Millisecond), func() bool { return false })
	case await:
		w.await()
	case traffic:
		w.await()
		w.queue.storeResults()
		w.runTraffic(s.table, s.match.packets())
	case lag:
		w.queue.lag = s.n
	case checkpoint:
		w.survive(w.worker.checkpoint())
	case cut, kill:
		w.fault, w.fuse = s, s.n
	case restart:
		w.restart(*s.options, time.Duration(s.ms)*time.Millisecond)
	case reboot:
		w.reboot()
	case release:
		w.await()
		w.survive(w.worker.release())
		w.judgeRelease()
	}
}

// publish puts what the controller has said in the queue, and gives it to the worker.
func (w *world) publish() {
	w.endBundle()
	events := w.events[w.published:]
	if len(events) == 0 {
		return
	}
	// A session that only reads may pass another's reload, even that of its own former self.
	reads := func(e event) bool { return !e.verb.isMod() && e.verb != commit }
	if !w.queue.idle() && w.queue.messages[w.queue.finished].session != w.session && slices.ContainsFunc(events, reads) {
		w.passUntil(w.now.Add(longestWait), w.queue.idle)
	}
	if w.queue.idle() {
		w.burstBegan = w.now
	}
	for i := range events {
		e := &events[i]
		e.sent, e.sizeKnown, e.prompt = w.now, w.knowsSize(e), true
		if e.verb.isMod() {
			w.tally.mods++
		}
	}
	events[0].alone, events[len(events)-1].last = w.queue.idle(), true
	events[0].prompt = w.now.Sub(w.lastSent) < reloadQuiet && w.now.Sub(w.burstBegan) < longestReload
	if events[0].alone {
		w.modsBefore = w.modsSent
	}
	m := &message{session: w.session, data: w.unsent, first: w.published, count: len(events)}
	w.queue.messages = append(w.queue.messages, m)
	w.unsent, w.published, w.lastSent = nil, len(w.events), w.now
	w.survive(w.worker.take(m))
	w.survive(w.worker.tick())
}

// await lets time pass until every event has its outcome.
func (w *world) await() {
	w.publish()
	w.passUntil(w.now.Add(longestWait), w.queue.idle)
	if !w.queue.idle() {
		fail("no outcome", "%v has none after %v", w.events[min(w.answered, len(w.events)-1)].step, longestWait)
	}
	w.lastSent = time.Time{}
	w.judgeRemovals()
}

// passUntil runs the switch's timers and tailor's up to a time, or until done.
func (w *world) passUntil(end time.Time, done func() bool) {
	for ticks := 0; !done() && w.now.Before(end); ticks++ {
		next := w.worker.due()
		if next.After(w.now) {
			w.moveClock(earliest(next, end))
			ticks = 0
		}
		if ticks > mostTicks {
			fail("endless loop", "tailor is always due")
		}
		w.survive(w.worker.tick())
	}
}

// moveClock goes to a time, or to the switch's next timeout if that is earlier.
func (w *world) moveClock(to time.Time) {
	expiry := w.sw.nextExpiry()
	to = earliest(to, expiry)
	if to.After(w.now) {
		w.now = to
	}
	if q := &w.queue; q.stored < q.finished && w.now.Sub(q.messages[q.stored].at) >= storeDelay {
		q.storeResults()
	}
	if !w.now.Before(expiry) {
		w.sw.expire()
		w.link.announce()
	}
	w.judgeTimeouts()
}

// connect starts a worker on a new link, with a new session.
func (w *world) connect() (err error) {
	w.sessions++
	w.link, w.session, w.lastSent = newLink(&w.sw, w), strconv.Itoa(w.sessions), time.Time{}
	w.sizeLearnt = [tableCount]bool{}
	if w.everReleased {
		w.blurRules()
	}
	w.everOwned = w.everOwned || w.options.ownsSwitch()
	w.everRenumbered = w.everRenumbered || w.options.renumber
	w.worker, err = startWorker(w)
	return err
}

// survive takes the error of any call of the worker, and starts another if the link is down.
func (w *world) survive(err error) {
	for ; err != nil || w.link.err != nil; err = w.connect() {
		if err != nil && !errors.Is(err, errLinkDown) {
			fail("worker fails", "%v", err)
		}
		if !w.killed {
			w.worker.linkLost()
		}
		w.queue.forgetUnstored()
		w.noteFault(w.killed)
		w.killed = false
	}
	w.judgePackets()
}

func (w *world) restart(o options, down time.Duration) {
	w.await()
	w.survive(w.worker.leave())
	w.await()
	w.link.Close()
	w.queue.storeResults()
	w.mayLoseRemovals = true
	for end := w.now.Add(down); w.now.Before(end); {
		w.moveClock(end)
	}
	w.options = o
	reclaim(&w.queue)
	w.survive(w.connect())
}

// reboot empties the switch. The rules of one that was released are not tailor's to restore.
func (w *world) reboot() {
	w.await()
	if w.everReleased {
		return
	}
	w.tally.faults++
	w.link.Close()
	w.worker.linkLost()
	w.sw.reboot()
	w.fault = nil
	w.noteReboot()
	err := w.connect()
	w.judgeTimeouts()
	w.survive(err)
}

// allows implements [watcher].
func (w *world) allows() bool {
	w.tally.instructions++
	w.instructions++
	if w.instructions > mostInstructions {
		fail("endless loop", "tailor does not stop sending")
	}
	w.fuse--
	if w.fault == nil || w.fuse >= 0 {
		return true
	}
	if w.log != nil {
		w.log("\t%s!", verbNames[w.fault.verb])
	}
	w.tally.faults++
	w.killed, w.fault = w.fault.verb == kill, nil
	return false
}

// ranMod implements [watcher].
func (w *world) ranMod(m *flow.Mod, code ofp.ErrorCode) {
	if !needsOtherFields(&m.Match) {
		w.modsSent++
	}
	w.wiped = w.wiped || m.Command == flow.Delete
	w.everFull = w.everFull || (w.sw.limit != 0 && m.Table < tableCount && len(w.sw.tables[m.Table]) >= w.sw.limit)
	if w.log == nil {
		return
	}
	where, _ := space.locate(&m.Match)
	s := step{verb: verb(m.Command), mod: modOf(&m.Rule, where)}
	if needsOtherFields(&m.Match) {
		if !fitness.IsProbe(&m.Match) {
			w.log("\tthe switch is sent %v of placeholder %d: %s", m.Command, m.Priority, errorName(code))
		}
	} else if code != noError {
		w.log("\tthe switch refuses %v: %v", s, code)
	} else {
		w.log("\tthe switch runs %v", s)
	}
}

func modOf(r *flow.Rule, where region) mod {
	return mod{
		table: int(r.Table), priority: int(r.Priority), match: where, action: actionOf(r.Actions),
		cookie: int(r.Cookie), hard: int(r.HardTimeout), idle: int(r.IdleTimeout),
		sendFlowRemoved: r.Flags&flow.SendFlowRemoved != 0, checkOverlap: r.Flags&flow.CheckOverlap != 0, resetCounts: r.Flags&flow.ResetCounts != 0,
	}
}

// runTraffic sends packets through a table of both switches, but none whose rule is undefined.
func (w *world) runTraffic(table int, p packets) {
	var seen packets
	w.direct.lookUp(table, p, func(_ *rule, met packets) {
		p, seen = p.without(seen.and(met)), seen.or(met)
	})
	w.direct.lookUp(table, p, func(r *rule, met packets) {
		r.packets, r.used = r.packets+met.count(), interval{w.now, w.now}
	})
	w.sw.lookUp(table, p, func(e *entry, met packets) { e.packets, e.used = e.packets+met.count(), w.now })
}

var profileCache = map[[2]int]*profiles.Profile{}

func (o options) profile() *profiles.Profile {
	key := [2]int{o.driver, o.order}
	if profileCache[key] == nil && o.driver == 0 {
		profileCache[key] = must.Get(profiles.Load(drivers[0]))
	} else if profileCache[key] == nil {
		text := fmt.Sprintf("version: 1\ndriver: %s\ncost_ms: {add: 1, move: 0.6}\n", drivers[o.driver])
		if o.order != 0 {
			text += fmt.Sprintf("order: {add: %s}\n", orders[o.order])
		}
		profileCache[key] = must.Get(profiles.Parse("simulated.yaml", []byte(text)))
	}
	return profileCache[key]
}
