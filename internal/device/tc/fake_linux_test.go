package tc

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"iter"
	"maps"
	"slices"
	"syscall"

	"github.com/mdlayher/netlink"

	"tailor/flow"
	"tailor/internal/must"
)

// A fakeKernel is a netlink peer with one device, whose driver offloads flower.
// Like the drivers in drivers_linux_test.go, it knows nothing of the table of chips.
type fakeKernel struct {
	driver  fakeDriver
	filters map[place]*fakeFilter
	shared  bool // the device's block

	requests  int
	dieAt     int    // the socket fails from this request on, unless it is zero
	afterEach func() // is called after each change, if it is set
	answers   [][]netlink.Message
}

// A fakeFilter is a filter in the kernel, and perhaps on the chip.
type fakeFilter struct {
	place
	keys    attributes // flower's, without the flags and the actions
	actions attributes
	flags   uint32
	packets uint32
	onChip  flow.Match // what the driver has made of the keys
}

func (f *fakeFilter) has(kinds ...uint16) bool {
	return slices.ContainsFunc(kinds, func(kind uint16) bool { return f.keys[kind] != nil })
}

func (f *fakeFilter) offloaded() bool { return f.flags&flagInHardware != 0 }

// A failure is the kernel's answer to a request. The zero failure is a success.
type failure struct {
	errno syscall.Errno
	words string
}

type fakeDriver interface {
	name() string
	add(k *fakeKernel, f *fakeFilter) failure
	remove(f *fakeFilter)
}

func newFakeKernel(d fakeDriver) *fakeKernel {
	return &fakeKernel{driver: d, filters: map[place]*fakeFilter{}}
}

var errKilled = errors.New("the writer was killed")

func (k *fakeKernel) Close() error { return nil }

func (k *fakeKernel) Send(m netlink.Message) error { return k.SendMessages([]netlink.Message{m}) }

func (k *fakeKernel) SendMessages(messages []netlink.Message) error {
	for _, m := range messages {
		k.requests++
		if k.dieAt != 0 && k.requests >= k.dieAt {
			k.answers = nil
			return errKilled
		}
		k.answer(m)
	}
	return nil
}

func (k *fakeKernel) Receive() ([]netlink.Message, error) {
	next := k.answers[0]
	k.answers = k.answers[1:]
	return next, nil
}

func (k *fakeKernel) ReceiveIter() iter.Seq2[netlink.Message, error] {
	return func(yield func(netlink.Message, error) bool) {
		for _, m := range must.Get(k.Receive()) {
			if !yield(m, nil) {
				return
			}
		}
	}
}

func (k *fakeKernel) answer(m netlink.Message) {
	reply := func(kind netlink.HeaderType, flags netlink.HeaderFlags, data []byte) netlink.Message {
		return netlink.Message{Header: netlink.Header{Type: kind, Flags: flags, Sequence: m.Header.Sequence, PID: m.Header.PID}, Data: data}
	}
	if m.Header.Type == rtmGetFilter && m.Header.Flags&netlink.Dump == netlink.Dump {
		var all []netlink.Message
		for _, f := range k.sorted() {
			all = append(all, reply(rtmNewFilter, netlink.Multi, f.describe()))
		}
		k.answers = append(k.answers, append(all, reply(netlink.Done, netlink.Multi, nil)))
		return
	}
	f, result := k.do(m)
	if f != nil && (m.Header.Type == rtmGetFilter || m.Header.Flags&netlink.Echo != 0) {
		k.answers = append(k.answers, []netlink.Message{reply(rtmNewFilter, 0, f.describe())})
	}
	if result.errno != 0 || m.Header.Flags&netlink.Acknowledge != 0 {
		ack := encoder(host.AppendUint32(nil, uint32(-int32(result.errno))))
		ack = append(host.AppendUint32(ack, 16), make([]byte, 12)...) // the request's header
		ack.string(1, result.words)
		k.answers = append(k.answers, []netlink.Message{reply(netlink.Error, netlink.AcknowledgeTLVs, ack)})
	}
	if k.afterEach != nil && m.Header.Type != rtmGetFilter {
		k.afterEach()
	}
}

func (k *fakeKernel) do(m netlink.Message) (*fakeFilter, failure) {
	h, top := decodeHeader(m.Data), decodeAttributes(m.Data[headerSize:])
	p := place{top.uint32(tcaChain), h.handle, h.pref}
	old := k.filters[p]
	switch {
	case m.Header.Type == rtmNewQdisc:
		return nil, failure{}
	case k.shared:
		return nil, failure{syscall.EOPNOTSUPP, "This filter block is shared. Please use the block index to manipulate the filters"}
	case m.Header.Type == rtmNewFilter && old != nil && m.Header.Flags&netlink.Excl != 0:
		return nil, failure{syscall.EEXIST, "Filter already exists"}
	case m.Header.Type == rtmNewFilter:
		return k.write(p, decodeAttributes(top[tcaOptions]))
	case old == nil:
		return nil, failure{syscall.ENOENT, "Specified filter handle not found"}
	case m.Header.Type == rtmDelFilter:
		k.remove(old)
	}
	return old, failure{}
}

// write gives the driver the new filter before it takes the old one away, as flower does.
func (k *fakeKernel) write(p place, options attributes) (*fakeFilter, failure) {
	f := &fakeFilter{place: p, keys: options, actions: decodeAttributes(options[flowerActions]), flags: options.uint32(flowerFlags)}
	delete(f.keys, flowerActions)
	delete(f.keys, flowerFlags)
	for _, other := range k.filters {
		if other.chain != p.chain || other.pref != p.pref {
			continue
		}
		sameKeys := maps.EqualFunc(other.keys, f.keys, bytes.Equal)
		if sameKeys && other.place != p {
			return nil, failure{errno: syscall.EEXIST}
		}
		if !sameKeys && other.place == p {
			return nil, failure{errno: syscall.EINVAL}
		}
	}
	var result failure
	if f.flags&flagSkipHardware == 0 {
		result = k.driver.add(k, f)
		if result.errno == 0 {
			f.flags |= flagInHardware
		} else if f.flags&flagSkipSoftware != 0 {
			return nil, result
		}
	}
	if old := k.filters[p]; old != nil {
		k.remove(old)
	}
	k.filters[p] = f
	return f, failure{words: result.words}
}

func (k *fakeKernel) remove(f *fakeFilter) {
	delete(k.filters, f.place)
	if f.offloaded() {
		k.driver.remove(f)
	}
}

func (k *fakeKernel) sorted() []*fakeFilter {
	return slices.SortedFunc(maps.Values(k.filters), func(x, y *fakeFilter) int {
		return cmp.Or(cmp.Compare(x.chain, y.chain), cmp.Compare(x.pref, y.pref), cmp.Compare(x.handle, y.handle))
	})
}

func (k *fakeKernel) slotsUsed() (n int) {
	for _, f := range k.filters {
		if f.offloaded() {
			n++
		}
	}
	return n
}

func (f *fakeFilter) describe() []byte {
	e := header{handle: f.handle, pref: f.pref, protocol: protocolAll}.encode()
	e.string(tcaKind, "flower")
	e.uint32s(tcaChain, f.chain)
	options := e.begin(tcaOptions)
	for kind, value := range f.keys {
		e.bytes(kind, value...)
	}
	e.uint32s(flowerFlags, f.flags)
	actions := e.begin(flowerActions)
	for i, a := range f.actions {
		var basic, stats encoder
		basic.uint32s(statsBasic, 0, 0, f.packets)
		stats.bytes(actionStats, basic...)
		e.bytes(i, slices.Concat(a, stats)...)
	}
	e.end(actions)
	e.end(options)
	return e
}

// chipMatch returns what a filter matches if the driver reads only these bits of vlan_tci, and skips some keys.
func (f *fakeFilter) chipMatch(tciBits uint16, skipped ...uint16) flow.Match {
	keys := maps.Clone(f.keys)
	for _, kind := range skipped {
		delete(keys, kind)
	}
	tagType := binary.BigEndian.Uint16(keys.padded(flowerEthType, 2))
	l := label{tagged: tagType == dot1Q || tagType == dot1AD}
	for part, present := range map[uint16]bool{tciPresent: l.tagged, tciID: f.has(flowerVLANID), tciPrio: f.has(flowerVLANPrio)} {
		if present {
			l.vlanMask |= part & tciBits
		}
	}
	return testTranslator().decodeMatch(keys, l)
}

// forward returns where the chip sends a packet, and counts it.
func (k *fakeKernel) forward(packet *flow.Match) string {
	var places []string
	for chain := uint32(0); ; {
		var best *fakeFilter
		for _, f := range k.filters {
			first := best == nil || cmp.Or(cmp.Compare(f.pref, best.pref), cmp.Compare(f.handle, best.handle)) < 0
			if f.chain == chain && first && f.offloaded() && f.onChip.Covers(packet) {
				best = f
			}
		}
		if best == nil {
			return fate(append(places, "normal"))
		}
		best.packets++
		var verdict uint32
		for _, a := range decodeActions(best.actions) {
			verdict = a.verdict
			if a.device != 0 {
				places = append(places, map[uint32]string{2: "in_port", 3: "1", 4: "2", 5: "3"}[a.device])
			}
		}
		if verdict == verdictPass {
			places = append(places, "normal")
		}
		if verdict&verdictGotoChain == 0 {
			return fate(places)
		}
		chain = verdict &^ verdictGotoChain
	}
}

// open connects as tailor does. Without the driver's name, tailor writes what releases did that knew no chips.
func (k *fakeKernel) open(offload Offload, driver string) (*table, error) {
	tr := testTranslator()
	tr.offload = offload
	if err := tr.useDriver(driver); err != nil {
		return nil, fmt.Errorf("use the driver: %w", err)
	}
	return newTable(tr, &socket{conn: netlink.NewConn(k, 1)})
}
