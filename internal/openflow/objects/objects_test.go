package objects_test

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"tailor/internal/openflow/objects"
	"tailor/internal/openflow/ofp"
	"tailor/internal/openflow/oftest"
	"tailor/internal/testing/testenv"
)

var versions = []ofp.Version{ofp.V10, ofp.V12, ofp.V13, ofp.V14, ofp.V15}

// A bridge has a connection of each version.
type bridge map[ofp.Version]*oftest.Controller

func newBridge(t *testing.T, ovs *testenv.OVS, name string) bridge {
	b, address := bridge{}, ovs.AddBridge(name)
	for _, v := range versions {
		b[v] = oftest.Dial(t, address, v)
	}
	return b
}

func (b bridge) accepts(m ofp.Message) bool { return len(b[m.Version()].Sync(m)) == 0 }

func (b bridge) mustAccept(t *testing.T, messages ...ofp.Message) {
	t.Helper()
	for _, m := range messages {
		for _, answer := range b[m.Version()].Sync(m) {
			t.Fatalf("%v %x: %v", m, []byte(m), oftest.Code(answer))
		}
	}
}

func (b bridge) clear(t *testing.T) { b.mustAccept(t, oftest.ClearObjects(ofp.V15)...) }

func (b bridge) objects() []string { return b[ofp.V15].Objects() }

// insertsAnotherType reports whether m inserts buckets as if their group had another type.
// Open vSwitch then keeps weights that the group does not use, and that no add can give it.
func insertsAnotherType(set *objects.Set, m ofp.Message) bool {
	insert, err := ofp.ParseGroupMod(m)
	return err == nil && insert.Command == ofp.CommandInsertBucket && slices.ContainsFunc(set.Messages(), func(add ofp.Message) bool {
		g, err := ofp.ParseGroupMod(add)
		return err == nil && g.ID == insert.ID && g.Type != insert.Type
	})
}

func TestRestoredSwitchEqualsTheOriginal(t *testing.T) {
	ovs := testenv.StartOVS(t)
	original, restored := newBridge(t, ovs, "original"), newBridge(t, ovs, "restored")
	r := rand.New(rand.NewPCG(1, 1))
	var set objects.Set
	for round := range 150 {
		for range 5 {
			m := oftest.RandomObjectMod(r, oftest.Pick(r, versions...))
			if !insertsAnotherType(&set, m) && original.accepts(m) {
				set.Note(m)
			}
		}
		restored.clear(t)
		restored.mustAccept(t, objects.Load(set.Clone().Messages()).Messages()...)
		if got, want := restored.objects(), original.objects(); !slices.Equal(got, want) {
			t.Fatalf("round %d: restored\n%q, want\n%q", round, got, want)
		}
	}
}

func TestAnAddOverwritesWhatWasRestored(t *testing.T) {
	ovs := testenv.StartOVS(t)
	empty, restored := newBridge(t, ovs, "empty"), newBridge(t, ovs, "restored")
	r := rand.New(rand.NewPCG(2, 2))
	var set objects.Set
	for range 300 {
		m := oftest.RandomObjectMod(r, oftest.Pick(r, versions...))
		empty.clear(t)
		if _, adds := objects.Keys(m); !adds || !empty.accepts(m) {
			continue
		}
		before, repeats := restored.objects(), set.Repeats(m)
		for _, replacement := range set.Overwrite(m) {
			restored.mustAccept(t, replacement)
			set.Note(replacement)
		}
		after := restored.objects()
		for _, want := range empty.objects() {
			if !slices.Contains(after, want) {
				t.Fatalf("after %x the switch lacks %s", []byte(m), want)
			}
		}
		if repeats && !slices.Equal(before, after) {
			t.Fatalf("%x is said to repeat an object, but changes %q to %q", []byte(m), before, after)
		}
		if !set.Repeats(m) {
			t.Fatalf("%x does not repeat itself", []byte(m))
		}
	}
}

func group(v ofp.Version, command uint16, id uint32, buckets ...ofp.Bucket) ofp.Message {
	g := ofp.Group{GroupMod: ofp.GroupMod{Command: command, ID: id}, Position: ofp.AllBuckets, Buckets: buckets}
	if command == ofp.CommandInsertBucket {
		g.Position = ofp.LastBucket
	}
	return g.Encode(v, 0)
}

func bucket(id uint32, actions ...byte) ofp.Bucket {
	return ofp.Bucket{ID: id, WatchPort: ofp.PortAny, WatchGroup: ofp.PortAny, Actions: actions}
}

func TestObjectsComeAfterThoseThatTheyUse(t *testing.T) {
	watcher := bucket(0)
	watcher.WatchGroup = 4
	cloneToGroup3 := bucket(0, 0xff, 0xff, 0, 24, 0, 0, 0x23, 0x20, 0, 42, 0, 0, 0, 0, 0, 0, 0, 22, 0, 8, 0, 0, 0, 3)
	set := objects.Load([]ofp.Message{
		group(ofp.V13, ofp.CommandAdd, 1), group(ofp.V13, ofp.CommandAdd, 4), group(ofp.V13, ofp.CommandAdd, 3, watcher),
		group(ofp.V15, ofp.CommandAdd, 2, cloneToGroup3),
		group(ofp.V13, ofp.CommandModify, 1, bucket(0, 0, 22, 0, 8, 0, 0, 0, 2)),
		ofp.MeterMod{ID: 7}.Encode(ofp.V13, 0),
		ofp.TLVTableMod{Maps: []ofp.TLVMap{{Length: 4, Index: 5}}}.Encode(ofp.V15, 0),
		nil, ofp.New(ofp.V13, ofp.TypeBarrierRequest, 0, nil),
	})
	var order []objects.Key
	for _, m := range set.Messages() {
		keys, _ := objects.Keys(m)
		order = append(order, keys...)
	}
	if got, want := fmt.Sprint(order), "[tun_metadata5 meter 7 group 4 group 3 group 2 group 1]"; got != want || set.Len() != 6 {
		t.Errorf("%d objects in the order %s, want %s", set.Len(), got, want)
	}
}

// The first release stored an OpenFlow 1.0 modify without making an add of it.
func TestAStoredModifyIsRestoredAsAnAdd(t *testing.T) {
	got := objects.Load([]ofp.Message{group(ofp.V10, ofp.CommandModify, 1)}).Messages()
	if len(got) != 1 || !bytes.Equal(got[0], group(ofp.V10, ofp.CommandAdd, 1)) {
		t.Errorf("restored by %x", got)
	}
}

func TestAGroupLargerThanAMessageIsRestoredInParts(t *testing.T) {
	const buckets = 4000
	set := objects.Load([]ofp.Message{group(ofp.V15, ofp.CommandAdd, 1)})
	for id := range uint32(buckets) {
		set.Note(group(ofp.V15, ofp.CommandInsertBucket, 1, bucket(id, ofp.Output(ofp.V15, 1)...)))
	}
	var next uint32
	for i, m := range set.Messages() {
		g, err := ofp.ParseGroup(m)
		if err != nil || (g.Command == ofp.CommandAdd) != (i == 0) {
			t.Fatalf("message %d has the command %d: %v", i, g.Command, err)
		}
		for _, b := range g.Buckets {
			if b.ID != next {
				t.Fatalf("bucket %d stands in the place of %d", b.ID, next)
			}
			next++
		}
	}
	if next != buckets {
		t.Errorf("%d buckets, want %d", next, buckets)
	}
}

func FuzzNote(f *testing.F) {
	r := rand.New(rand.NewPCG(3, 3))
	for range 20 {
		f.Add([]byte(oftest.RandomObjectMod(r, ofp.V15)), []byte(oftest.RandomObjectMod(r, oftest.Pick(r, versions...))))
	}
	f.Fuzz(func(t *testing.T, first, second []byte) {
		set := objects.Load([]ofp.Message{first})
		set.Repeats(second)
		set.Overwrite(second)
		set.Note(second)
		if again := objects.Load(set.Messages()); again.Len() != set.Len() {
			t.Errorf("%d objects are restored as %d", set.Len(), again.Len())
		}
	})
}

func FuzzListing(f *testing.F) {
	f.Add([]byte{0, 8, 0, 0, 0, 0, 0, 1, 0, 8, 0, 0, 0, 0, 0, 2})
	f.Add([]byte{0, 0, 0, 0, 0, 0, 0, 1})
	f.Fuzz(func(t *testing.T, body []byte) {
		l := objects.Listing{Kind: ofp.TypeGroupMod}
		l.Read(ofp.MultipartReply(ofp.V13, 0, ofp.MultipartGroupDesc, body[:min(len(body), 4096)])[0])
		if l.Len() > len(body)/8 || (l.Complete() && len(body) > 0 && l.Len() == 0) {
			t.Errorf("%d bytes list %d groups", len(body), l.Len())
		}
	})
}
