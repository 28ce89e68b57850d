package frontend

import (
	"context"
	"fmt"
	"hash/fnv"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/effects"
	"tailor/internal/fitness"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/responder"
	"tailor/internal/reconcile"
)

// This file has the way back: what the switch answers or says unasked, and what
// tailor says in the place of a device that does not speak OpenFlow.

// dialect returns how a device spells rules.
func dialect(info device.Info) reconcile.Dialect {
	v := ofp.V13
	d := reconcile.Dialect{Renumbered: func(wire []byte, priority uint16) []byte { return ofp.PatchFlowMod(wire, priority, flow.CheckOverlap) }}
	if len(info.Versions) > 0 {
		v = info.Versions[0]
		d.Importance = v >= ofp.V14
		if v >= ofp.V13 {
			d.Flags = flow.SendFlowRemoved | flow.NoPacketCounts | flow.NoByteCounts
		}
	}
	d.Reported = func(m flow.Match) flow.Match { return ofp.Reported(max(v, ofp.V13), m) }
	d.Reports = func(held, want *flow.Rule) bool { return ofp.Reports(v, held, want) }
	return d
}

// Dialect returns how a device spells rules, for a caller that drives a reconciler by itself.
func Dialect(dev device.Device) reconcile.Dialect { return dialect(dev.Info()) }

// Versions returns the OpenFlow versions that a controller may speak, starting
// with that of the device's own connection. It is safe for concurrent use.
func (f *Front) Versions() []ofp.Version {
	if f.responder != nil {
		return []ofp.Version{ofp.V13}
	}
	return f.device.Info().Versions
}

// corrector returns a function that makes a reply to a request what the controller expects.
func (f *Front) corrector(ctx context.Context, request ofp.Message) (func(ofp.Message) ofp.Message, error) {
	if request.Type() != ofp.TypeMultipartRequest || !f.rules.Translates() {
		return func(reply ofp.Message) ofp.Message { return reply }, nil
	}
	var packets, bytes int64
	var entries int
	if query, notQuery := ofp.ParseFlowQuery(request); notQuery == nil && ofp.AsksForAggregate(request) {
		var err error
		if packets, bytes, entries, err = f.rules.Sum(ctx, &query); err != nil {
			return nil, err
		}
	}
	hidden := func(table uint8) int {
		n, _ := f.rules.Placeholders(table)
		return n
	}
	return func(reply ofp.Message) ofp.Message {
		if reply.Type() != ofp.TypeMultipartReply {
			return reply
		}
		reply = ofp.PatchVacancy(ofp.PatchTables(ofp.PatchFlows(reply, f.show), hidden), f.heard.correctVacancy)
		return ofp.PatchAggregate(reply, func(sums *ofp.Aggregate) {
			sums.Packets, sums.Bytes = reconcile.Shifted(sums.Packets, packets), reconcile.Shifted(sums.Bytes, bytes)
			sums.Rules = uint32(max(int(sums.Rules)+entries, 0))
		})
	}, nil
}

func (f *Front) show(stats *ofp.FlowStats) (shown bool) {
	table := stats.Rule.Table
	if f.Versions()[0] == ofp.V10 && f.rules.Table().Occupancy(table) == 0 {
		stats.Rule.Table = 0 // plain OpenFlow 1.0 lets the switch choose the table
	}
	through(stats, func(e *reconcile.Entry) { shown = f.rules.Show(e, f.config.Now()) })
	stats.Rule.Table = table
	return shown
}

// through lets a function change statistics as an entry.
func through(stats *ofp.FlowStats, change func(*reconcile.Entry)) {
	e := reconcile.Entry{Rule: &stats.Rule, Age: stats.Duration, Packets: stats.Packets, Bytes: stats.Bytes}
	change(&e)
	stats.Duration, stats.Packets, stats.Bytes = e.Age, e.Packets, e.Bytes
}

// heard is what the switch has said unasked, until the front end has time for it. It is safe for concurrent use.
type heard struct {
	signal chan struct{}
	// panicked has the cause of a panic on one of the device's goroutines.
	panicked atomic.Pointer[string]

	mu        sync.Mutex
	removed   []*flow.Rule
	probes    []*flow.Rule // likewise removed
	evicting  effects.Tables
	listeners map[device.Channel]*reconcile.Listener
	// filled has the share of each table, in percent, that its placeholders take.
	filled map[uint8]float64
}

func (h *heard) wake() {
	select {
	case h.signal <- struct{}{}:
	default:
	}
}

// catchPanic, when deferred, leaves a panic to the front end's own goroutine, whose caller can keep it to this switch.
func (h *heard) catchPanic() {
	if cause := recover(); cause != nil {
		h.panicked.Store(new(fmt.Sprintf("%v, on a message from the switch", cause)))
		h.wake()
	}
}

func (h *heard) evictingTables() (tables effects.Tables) {
	h.mu.Lock()
	defer h.mu.Unlock()
	tables, h.evicting = h.evicting, tables
	return tables
}

func (h *heard) takeRemoved() (removed []*flow.Rule) {
	h.mu.Lock()
	defer h.mu.Unlock()
	removed, h.removed = h.removed, nil
	return removed
}

func (h *heard) correctVacancy(table, vacancy uint8) uint8 {
	h.mu.Lock()
	defer h.mu.Unlock()
	return uint8(min(float64(vacancy)+h.filled[table]+0.5, 100))
}

// noteFilled publishes how much of each table the placeholders take.
func (f *Front) noteFilled() {
	filled := map[uint8]float64{}
	for table, placeholders := range f.rules.AllPlaceholders() {
		if limit := f.rules.Limit(table); limit > 0 {
			filled[table] = 100 * float64(placeholders) / float64(limit)
		}
	}
	f.heard.mu.Lock()
	defer f.heard.mu.Unlock()
	f.heard.filled = filled
}

// listener returns the one for a channel, which is made if need be. It needs the lock.
func (h *heard) listener(on device.Channel) *reconcile.Listener {
	if h.listeners == nil {
		h.listeners = map[device.Channel]*reconcile.Listener{}
	}
	if h.listeners[on] == nil {
		h.listeners[on] = new(reconcile.Listener)
	}
	return h.listeners[on]
}

// Open makes a further connection to the switch, for one controller. It is safe for concurrent use.
func (f *Front) Open(ctx context.Context, v ofp.Version, events bool) (device.Channel, error) {
	now := f.config.Now()
	channel, err := f.device.Open(ctx, v, events)
	if err != nil {
		return nil, err
	}
	h := &f.heard
	h.mu.Lock()
	defer h.mu.Unlock()
	h.listener(nil)
	maps.DeleteFunc(h.listeners, func(c device.Channel, _ *reconcile.Listener) bool { return c != nil && c.Err() != nil })
	h.listeners[channel] = &reconcile.Listener{Since: now}
	return channel, nil
}

// Listen sets the function that gets what the switch sends unasked.
func (f *Front) Listen(l device.Listener) { f.listener.Store(&l) }

// hear runs on the device's goroutines.
func (f *Front) hear(from device.Channel, m ofp.Message) {
	defer f.heard.catchPanic()
	switch m.Type() {
	case ofp.TypeFlowRemoved:
		m = f.hearRemoval(from, m)
	case ofp.TypeTableStatus:
		m = ofp.PatchVacancy(m, f.heard.correctVacancy)
	}
	if l := f.listener.Load(); l != nil && m != nil {
		(*l)(from, m)
	}
}

// hearRemoval returns the message that the controller is to get, or nil.
func (f *Front) hearRemoval(from device.Channel, m ofp.Message) ofp.Message {
	report, err := ofp.ParseFlowRemoved(m)
	if err != nil {
		return m
	}
	if report.Rule.Table == flow.AllTables {
		report.Rule.Table = 0 // plain OpenFlow 1.0 names no table, and its adds count as table 0's
	}
	h, said := &f.heard, report
	h.mu.Lock()
	defer h.mu.Unlock()
	if f.config.Renumber && fitness.IsShape(&report.Rule.Match) {
		if from == nil && fitness.IsProbe(&report.Rule.Match) {
			h.probes = append(h.probes, &report.Rule)
		}
		return nil
	}
	var verdict reconcile.Verdict
	through(&report.FlowStats, func(e *reconcile.Entry) { verdict = f.rules.ShowRemoved(e, h.listener(from), f.config.Now()) })
	if verdict == reconcile.Hidden {
		return nil
	}
	if verdict == reconcile.TimedOut {
		report.Reason = ofp.RemovedHardTimeout
	}
	if from == nil {
		h.removed = append(h.removed, &report.Rule)
		if report.Reason == ofp.RemovedEviction {
			h.evicting.Add(report.Rule.Table)
		}
		h.wake()
	}
	if report == said {
		return m
	}
	return ofp.PatchRemoved(m, report)
}

func (f *Front) newResponder() *responder.Responder {
	id := fnv.New64a()
	id.Write([]byte(f.config.Name))
	description := responder.EmulatedTCAM(f.config.SchemeName())
	return &responder.Responder{DatapathID: id.Sum64(), Description: description, Capacity: f.config.Capacity, Table: f.rules.Table()}
}

// respond plays a switch without ports: packets go nowhere, and groups and meters are taken on trust.
func (f *Front) respond(messages []byte, answer func(ofp.Message)) {
	for m := range ofp.Each(messages) {
		if !slices.Contains([]ofp.Type{ofp.TypeGroupMod, ofp.TypeMeterMod, ofp.TypePacketOut}, m.Type()) {
			for _, reply := range f.responder.Answer(m) {
				answer(reply)
			}
		}
	}
}

// announceRemoved tells of rules that have left a device which does not speak OpenFlow.
func (f *Front) announceRemoved(rules []*flow.Rule, reason uint8) {
	l := f.listener.Load()
	if f.responder == nil || l == nil {
		return
	}
	for _, r := range rules {
		if m := f.responder.Removed(r, reason); m != nil {
			(*l)(nil, m)
		}
	}
}
