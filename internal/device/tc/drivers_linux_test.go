package tc

import (
	"bytes"
	"fmt"
	"maps"
	"slices"
	"strings"
	"syscall"
)

// Flower's attributes, as pkt_cls.h numbers them.
var (
	ipv6Keys = []uint16{14, 15, 16, 17}
	sctpKeys = []uint16{41, 42}
	icmpKeys = []uint16{49, 51, 53, 55}
	ipKeys   = []uint16{73, 75}
)

const tcpFlagsKey, tcpFlagsMask = 71, 72

var unsupportedKey = failure{syscall.EOPNOTSUPP, "Unsupported key"}

// A fakeSpectrum behaves as mlxsw does.
type fakeSpectrum struct {
	slots    int
	maxParts int // of a key that is not one of the driver's patterns

	regions map[uint32][]*region // by chain, in order
	jumps   map[*fakeFilter]uint32
	// faults are what the driver lets happen, or logs a kernel warning for.
	faults []string
}

type region struct {
	key     []string
	filters []*fakeFilter
}

func newFakeSpectrum() *fakeSpectrum {
	return &fakeSpectrum{slots: 1000, maxParts: 100, regions: map[uint32][]*region{}, jumps: map[*fakeFilter]uint32{}}
}

func (*fakeSpectrum) name() string { return "mlxsw_spectrum2" }

var spectrumPatterns = [][]string{
	strings.Fields("port dmac smac type proto src3 dst3 sport dport vid pcp flags ttl ecn dscp"),
	strings.Fields("type proto src0 src1 src2 src3 dst0 dst1 dst2 dst3 sport dport"),
}

// elements returns the parts of a key that a filter needs.
func (f *fakeFilter) elements() (used []string) {
	names := map[uint16]string{2: "port", 4: "dmac", 6: "smac", 8: "type", 9: "proto", 10: "src3", 12: "dst3",
		18: "sport", 19: "dport", 20: "sport", 21: "dport", 23: "vid", 24: "pcp", 71: "flags", 75: "ttl"}
	for kind, name := range names {
		if f.has(kind) {
			used = append(used, name)
		}
	}
	for kind, name := range map[uint16]string{14: "src", 16: "dst"} {
		for word := range 4 {
			masked := f.has(kind+1) && bytes.Equal(f.keys[kind+1][4*word:][:4], make([]byte, 4))
			if f.has(kind) && !masked {
				used = append(used, fmt.Sprint(name, word))
			}
		}
	}
	for bits, name := range map[byte]string{0x03: "ecn", 0xfc: "dscp"} {
		if f.keys.padded(flowerIPTOSMask, 1)[0]&bits != 0 {
			used = append(used, name)
		}
	}
	return used
}

func subset(parts, of []string) bool {
	return !slices.ContainsFunc(parts, func(p string) bool { return !slices.Contains(of, p) })
}

func (r *region) span() (first, last uint16) {
	first = 65535
	for _, f := range r.filters {
		first, last = min(first, f.pref), max(last, f.pref)
	}
	return first, last
}

func (s *fakeSpectrum) add(k *fakeKernel, f *fakeFilter) failure {
	switch {
	case f.has(icmpKeys...), f.has(flowerVLANCount):
		return unsupportedKey
	case f.has(sctpKeys...):
		return failure{syscall.EINVAL, "Only UDP and TCP keys are supported"}
	case f.has(tcpFlagsKey) && (!f.has(tcpFlagsMask) || f.keys[tcpFlagsMask][0]&0x0e != 0):
		return failure{syscall.EINVAL, "TCP flags match not supported on reserved bits"}
	}
	var mirrors int
	var target uint32
	for _, a := range decodeActions(f.actions) {
		if a.verdict == verdictPipe {
			mirrors++
		}
		if a.verdict&verdictGotoChain != 0 {
			target = a.verdict &^ verdictGotoChain
		}
	}
	switch {
	case mirrors > 1:
		return failure{syscall.EOPNOTSUPP, "Multiple mirror actions per rule are not supported"}
	case target != 0 && len(s.regions[target]) == 0:
		return failure{errno: syscall.ENOENT}
	case k.slotsUsed() >= s.slots:
		return failure{errno: syscall.EINVAL}
	}
	r, errno := s.regionFor(f)
	if errno != 0 {
		return failure{errno: errno}
	}
	r.filters = append(r.filters, f)
	slices.SortFunc(s.regions[f.chain], func(x, y *region) int { return int(x.filters[0].pref) - int(y.filters[0].pref) })
	s.jumps[f], f.onChip = target, f.chipMatch(tciID|tciPrio)
	return failure{}
}

func (s *fakeSpectrum) regionFor(f *fakeFilter) (*region, syscall.Errno) {
	needed, regions := f.elements(), s.regions[f.chain]
	for i, r := range regions {
		first, last := r.span()
		if i+1 < len(regions) {
			if next, _ := regions[i+1].span(); f.pref >= next {
				continue
			}
		}
		switch {
		case subset(needed, r.key):
			return r, 0
		case slices.ContainsFunc(r.filters, func(other *fakeFilter) bool { return other.pref == f.pref }):
			s.faults = append(s.faults, "two keys at one priority")
			return nil, syscall.EINVAL
		case first < f.pref && f.pref < last:
			return nil, syscall.EOPNOTSUPP
		}
		if f.pref < first {
			break
		}
	}
	r := &region{key: needed}
	if i := slices.IndexFunc(spectrumPatterns, func(p []string) bool { return subset(needed, p) }); i >= 0 {
		r.key = spectrumPatterns[i]
	} else if len(needed) > s.maxParts {
		return nil, syscall.EINVAL
	}
	s.regions[f.chain] = append(regions, r)
	return r, 0
}

func (s *fakeSpectrum) remove(f *fakeFilter) {
	delete(s.jumps, f)
	s.regions[f.chain] = slices.DeleteFunc(s.regions[f.chain], func(r *region) bool {
		r.filters = slices.DeleteFunc(r.filters, func(other *fakeFilter) bool { return other == f })
		return len(r.filters) == 0
	})
	if f.chain != 0 && len(s.regions[f.chain]) == 0 && slices.Contains(slices.Collect(maps.Values(s.jumps)), f.chain) {
		s.faults = append(s.faults, fmt.Sprint("a jump leads to the freed chain ", f.chain))
	}
}

// A fakePrestera behaves as prestera does.
type fakePrestera struct{ faults []string }

func (*fakePrestera) name() string { return "Prestera DX" }

func (p *fakePrestera) add(k *fakeKernel, f *fakeFilter) failure {
	switch {
	case f.has(ipKeys...), f.has(tcpFlagsKey, flowerVLANCount):
		return unsupportedKey
	case f.has(sctpKeys...):
		return failure{syscall.EINVAL, "Only UDP and TCP keys are supported"}
	case f.chain > 2:
		return failure{errno: syscall.EINVAL}
	case slices.ContainsFunc(decodeActions(f.actions), func(a action) bool { return a.device != 0 }):
		return failure{syscall.EOPNOTSUPP, "Unsupported action"}
	}
	f.onChip = f.chipMatch(tciPresent|tciID, ipv6Keys...)
	for _, other := range k.filters {
		sameKey := other.onChip == f.onChip && bytes.Equal(other.keys[flowerEthType], f.keys[flowerEthType])
		if other.offloaded() && other.chain == f.chain && other.pref == f.pref && sameKey {
			p.faults = append(p.faults, "two entries have one key")
			return failure{errno: syscall.EEXIST}
		}
	}
	return failure{}
}

func (*fakePrestera) remove(*fakeFilter) {}
