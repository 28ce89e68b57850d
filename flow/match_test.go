package flow

import (
	"bytes"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

// A model is the obvious form of a match: a value and a mask for each field.
// Each has one more byte, which is 1 if the match wants a tunnel option present.
type model map[*Field][2][]byte

// modelFields share no bits, and lie in the head, in shared words, in several
// words and in unknown ones.
var modelFields = []*Field{
	ethType, nwProto, tpSrc, tpDst, FieldByName("nw_src"), FieldByName("nw_dst"), FieldByName("reg0"), FieldByName("reg1"),
	FieldByName("ip_dscp"), FieldByName("nw_ecn"), FieldByName("dl_src"), FieldByName("ipv6_src"), FieldByName("ct_label"),
	FieldByName("tun_metadata1"), FieldByOXM(OXM{Class: 0x1234, Field: 5}, 10),
}

func drawModel(t *rapid.T) (model, Match) {
	want, m := model{}, Match{}
	for _, f := range rapid.SliceOfN(rapid.SampledFrom(modelFields), 0, 5).Draw(t, "fields") {
		value, mask := make([]byte, f.size), make([]byte, f.size)
		for _, bit := range []int{0, 1, f.bits - 1} { // few bits, so that matches often meet
			if state := rapid.IntRange(0, 2).Draw(t, "bit"); state > 0 {
				mask[f.size-1-bit/8] |= 1 << (bit % 8)
				value[f.size-1-bit/8] |= byte(state-1) << (bit % 8)
			}
		}
		present := byte(0)
		if f.name == "tun_metadata1" {
			present = 1
		}
		want[f], m = [2][]byte{append(value, present), append(mask, present)}, m.With(f, value, mask)
	}
	for _, f := range modelFields {
		if want[f][0] == nil {
			want[f] = [2][]byte{make([]byte, f.size+1), make([]byte, f.size+1)}
		}
	}
	return want, m
}

func TestMatchAgainstModel(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		a, x := drawModel(t)
		b, y := drawModel(t)
		overlaps, covers, distance := true, true, 0
		for _, f := range modelFields {
			for i := range f.size + 1 {
				differ := a[f][0][i] ^ b[f][0][i]
				overlaps = overlaps && differ&a[f][1][i]&b[f][1][i] == 0
				covers = covers && a[f][1][i]&(differ|^b[f][1][i]) == 0
			}
			if !bytes.Equal(a[f][0], b[f][0]) || !bytes.Equal(a[f][1], b[f][1]) {
				distance++
			}
			value, _ := x.Get(f)
			listed := slices.ContainsFunc(slices.Collect(x.Fields()), func(g *Field) bool { return g.name == f.name })
			if said := slices.Max(a[f][1]) != 0; said != listed || (said && !bytes.Equal(value, a[f][0][:f.size])) {
				t.Fatalf("%s of %s is %x, listed %v; want %x", f.name, x, value, listed, a[f])
			}
		}
		if x.Overlaps(&y) != overlaps || x.Covers(&y) != covers || x.Distance(&y) != distance || (x == y) != (distance == 0) {
			t.Fatalf("%s and %s: got %v %v %d, want %v %v %d", x, y, x.Overlaps(&y), x.Covers(&y), x.Distance(&y), overlaps, covers, distance)
		}
		if both, ok := x.Intersect(&y); ok != overlaps || (ok && (!x.Covers(&both) || !y.Covers(&both) || (covers && both != y))) {
			t.Fatalf("%s and %s meet in %s, %v", x, y, both, ok)
		}
	})
}

func TestComparingDoesNotAllocate(t *testing.T) {
	a, b := mustMatch(t, "tcp6,reg3=1,ipv6_src=::1,tp_dst=1"), mustMatch(t, "tcp6,reg3=1,metadata=2")
	if n := testing.AllocsPerRun(10, func() { _, _, _ = a.Overlaps(&b), b.Covers(&a), a.Distance(&b) }); n > 0 {
		t.Errorf("%v allocations", n)
	}
}
