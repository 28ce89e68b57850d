package simulation

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"

	"tailor/backends"
	"tailor/flow"
	"tailor/internal/device"
	"tailor/internal/must"
	"tailor/internal/openflow/ofp"
)

var errLinkDown = errors.New("the link to the switch is down")

// A link is one connection to the modelled switch, and tailor's [device.Device].
type link struct {
	sw       *modelSwitch
	watcher  watcher
	shuffle  *rand.Rand // nil if the switch keeps the order of steps
	listener device.Listener
	bundles  map[uint32][]part
	done     chan struct{}
	err      error

	encoder ofp.Encoder
	decoder ofp.Decoder
	buffer  []byte
}

// A watcher is told what goes on at the switch.
type watcher interface {
	// allows is asked before each instruction, and takes the link down by saying no.
	allows() bool
	ranMod(m *flow.Mod, code ofp.ErrorCode)
	changed(table int, p packets)
	sentPacket(data []byte)
}

func newLink(sw *modelSwitch, w watcher) *link {
	l := &link{sw: sw, watcher: w, bundles: map[uint32][]part{}, done: make(chan struct{}), encoder: ofp.Encoder{Version: ofp.V13}}
	if sw.reorders != 0 {
		l.shuffle = rand.New(rand.NewPCG(uint64(sw.reorders), 0))
	}
	return l
}

var (
	description = ofp.Desc{Manufacturer: "tailor", Hardware: "simulated switch"}
	versions    = []ofp.Version{ofp.V13}
)

func (l *link) Info() device.Info {
	return device.Info{Description: description, DatapathID: 1, Versions: versions}
}

func (l *link) Traits() backends.Traits         { return backends.Traits{} }
func (l *link) Work() device.Work               { return device.Work{} }
func (l *link) Listen(listener device.Listener) { l.listener = listener }
func (l *link) Resign(context.Context) error    { return l.err }
func (l *link) Done() <-chan struct{}           { return l.done }
func (l *link) Err() error                      { return l.err }

func (l *link) Open(context.Context, ofp.Version, bool) (device.Channel, error) {
	return nil, errors.ErrUnsupported
}

func (l *link) Close() {
	if l.err == nil {
		l.err = errLinkDown
		close(l.done)
	}
}

// carries reports whether the next instruction reaches the switch.
func (l *link) carries() bool {
	if l.err == nil && !l.watcher.allows() {
		l.Close()
	}
	return l.err == nil
}

// announce passes on what an instruction or a timeout has done.
func (l *link) announce() {
	for _, c := range l.sw.changed {
		l.watcher.changed(c.table, c.packets)
	}
	removed := l.sw.removed
	l.sw.changed, l.sw.removed = l.sw.changed[:0], nil
	for _, r := range removed {
		if l.err == nil && l.listener != nil {
			l.listener(nil, must.Get(l.encoder.FlowRemoved(0, r)))
		}
	}
}

// Apply sends each step through the codec, as a real connection would. The barrier
// at the end is an instruction too, so the link can fail with all steps done.
func (l *link) Apply(_ context.Context, steps []backends.Step) (rejected []backends.Rejection, _ error) {
	for _, i := range l.order(steps) {
		if !l.carries() {
			return nil, l.err
		}
		l.buffer = must.Get(l.encoder.AppendFlowMod(l.buffer[:0], uint32(i), steps[i].Mod))
		if code := l.flowMod(l.buffer); code != noError {
			refusal := must.Get(ofp.ParseError(ofp.Message(l.buffer).Refuse(code)))
			rejected = append(rejected, backends.Rejection{Step: i, Err: refusal.Flow()})
		}
	}
	if !l.carries() {
		return nil, l.err
	}
	slices.SortFunc(rejected, func(a, b backends.Rejection) int { return a.Step - b.Step })
	return rejected, nil
}

// order returns the order in which the switch runs the steps.
func (l *link) order(steps []backends.Step) []int {
	order, fence := make([]int, len(steps)), 0
	for i := range steps {
		if steps[i].Wait {
			fence = i
		}
		order[i] = i
		if l.shuffle != nil {
			j := fence + l.shuffle.IntN(i-fence+1)
			order[i], order[j] = order[j], order[i]
		}
	}
	return order
}

func (l *link) flowMod(message ofp.Message) ofp.ErrorCode {
	m, err := l.decoder.FlowMod(message)
	if err != nil {
		return ofp.CodeOf(err)
	}
	code := l.sw.screen(&m)
	if code == noError {
		code = l.sw.run(&m)
	}
	l.watcher.ranMod(&m, code)
	l.announce()
	return code
}

func (l *link) Rules(_ context.Context, selectors ...*flow.Mod) (entries []device.Entry, _ error) {
	if !l.carries() {
		return nil, l.err
	}
	if len(selectors) == 0 {
		selectors = []*flow.Mod{{Rule: flow.Rule{Table: flow.AllTables}}}
	}
	for _, selector := range selectors {
		found := l.sw.query(*selector)
		entries = slices.Grow(entries, len(found))
		for _, e := range found {
			entries = append(entries, device.Entry{Rule: new(e.rule), Age: l.sw.now.Sub(e.created), Packets: e.packets, Bytes: packetBytes * e.packets})
		}
	}
	return entries, nil
}

func (l *link) Forward(_ context.Context, _ device.Channel, messages []byte, answer func(ofp.Message)) error {
	for m := range ofp.Each(messages) {
		if !l.carries() {
			return l.err
		}
		if code := l.handle(m, answer); code != noError {
			answer(m.Refuse(code))
		}
	}
	l.carries()
	return l.err
}

func (l *link) handle(m ofp.Message, answer func(ofp.Message)) ofp.ErrorCode {
	switch m.Type() {
	case ofp.TypeBarrierRequest:
	case ofp.TypeFlowMod:
		return l.flowMod(m)
	case ofp.TypePacketOut:
		l.watcher.sentPacket(must.Get(ofp.ParsePacketOut(m)).Data)
	case ofp.TypeGroupMod:
		defer l.announce()
		return l.sw.runGroupMod(must.Get(ofp.ParseGroupMod(m)))
	case ofp.TypeBundleAdd:
		return l.addToBundle(m)
	case ofp.TypeBundleControl:
		return l.controlBundle(m, answer)
	case ofp.TypeMultipartRequest:
		pages := l.statistics(m)
		if pages == nil {
			return ofp.BadMultipart
		}
		for _, page := range pages {
			answer(page)
		}
	default:
		return ofp.BadType
	}
	return noError
}

// addToBundle opens the bundle if need be. A refused mod leaves the bundle as it was.
func (l *link) addToBundle(m ofp.Message) ofp.ErrorCode {
	p := part{addition: slices.Clone(m)}
	addition := must.Get(ofp.ParseBundleAdd(p.addition))
	if addition.Message.Type() == ofp.TypeGroupMod {
		p.group = must.Get(ofp.ParseGroupMod(addition.Message))
	} else {
		p.mod = new(must.Get(l.decoder.FlowMod(addition.Message)))
		if code := l.sw.screen(p.mod); code != noError {
			return code
		}
	}
	l.bundles[addition.ID] = append(l.bundles[addition.ID], p)
	return noError
}

func (l *link) controlBundle(m ofp.Message, answer func(ofp.Message)) ofp.ErrorCode {
	control := must.Get(ofp.ParseBundleControl(m))
	parts, isOpen := l.bundles[control.ID]
	if control.Op != ofp.BundleClose {
		delete(l.bundles, control.ID)
	}
	switch {
	case control.Op == ofp.BundleOpen && isOpen:
		return bundleInUse
	case control.Op == ofp.BundleOpen:
		l.bundles[control.ID] = nil
	case !isOpen:
		return badBundleID
	case control.Op == ofp.BundleCommit:
		failed, code := l.sw.runBundle(parts)
		for i, p := range parts {
			if p.mod != nil && (code == noError || i == failed) {
				l.watcher.ranMod(p.mod, code)
			}
		}
		if code != noError {
			answer(parts[failed].addition.Refuse(code))
			return ofp.BundleMessageFailed
		}
		l.announce()
	}
	answer(ofp.BundleControl{ID: control.ID, Op: control.Op + 1}.Encode(ofp.V13, m.XID()))
	return noError
}

// statistics returns the pages of a reply, or nil for a request that the switch does not know.
func (l *link) statistics(request ofp.Message) []ofp.Message {
	kind, be := must.Get(ofp.ParseMultipart(request)).Kind, binary.BigEndian
	var body []byte
	switch kind {
	case ofp.MultipartDesc:
		return []ofp.Message{description.Encode(ofp.V13, request.XID())}
	case ofp.MultipartFlow:
		found := l.sw.query(must.Get(ofp.ParseFlowQuery(request)))
		stats := make([]ofp.FlowStats, len(found))
		for i, e := range found {
			stats[i] = e.stats(*l.sw.now)
		}
		return must.Get(l.encoder.FlowStats(request.XID(), stats))
	case ofp.MultipartAggregate:
		found, sum := l.sw.query(must.Get(ofp.ParseFlowQuery(request))), uint64(0)
		for _, e := range found {
			sum += e.packets
		}
		body = be.AppendUint64(be.AppendUint64(be.AppendUint64(nil, sum), packetBytes*sum), uint64(len(found))<<32)
	case ofp.MultipartTable:
		body = make([]byte, tableCount*tableStatsSize)
		for number := range l.sw.tables {
			body[number*tableStatsSize] = byte(number)
			be.PutUint32(body[number*tableStatsSize+4:], uint32(len(l.sw.tables[number])))
		}
	case ofp.MultipartGroupDesc:
		for _, id := range l.sw.groupIDs() {
			body = be.AppendUint32(append(body, 0, 8, 0, 0), id) // its length, and the type "all"
		}
	case ofp.MultipartMeterConfig:
	default:
		return nil
	}
	return ofp.MultipartReply(ofp.V13, request.XID(), kind, body)
}

// tableStatsSize is the size of one table's statistics. Its count of rules is at byte 4.
const tableStatsSize = 24
