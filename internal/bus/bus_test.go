package bus

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"
	"go.uber.org/goleak"

	"tailor/internal/must"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func testContext(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	return ctx
}

func embed(t *testing.T, o ServerOptions) *Server {
	o.Listen = "127.0.0.1:0"
	s := must.Get(Embed(o))
	t.Cleanup(s.Close)
	return s
}

func newStore(t *testing.T, lease time.Duration, names ...string) *Store {
	c := must.Get(embed(t, ServerOptions{}).Connect())
	t.Cleanup(c.Close)
	return must.Get(c.OpenStore(testContext(t), StoreOptions{Queue: MinQueue, Lease: lease}, names))
}

func results(from, to uint64) (all []*Result) {
	for seq := from; seq <= to; seq++ {
		r := NewResult(Message{Seq: seq})
		r.Time = time.Now()
		all = append(all, r)
	}
	return all
}

func TestQueueKeepsOrderAndDropsRetries(t *testing.T) {
	ctx, s := testContext(t), newStore(t, time.Minute, "a", "b")
	for i, id := range []string{"x", "y", "x"} {
		if seq := must.Get(s.Publish(ctx, "a", Message{ID: id, Session: "p", Data: []byte(id)})); seq != uint64(i%2+1) {
			t.Errorf("publish %d got sequence %d", i, seq)
		}
	}
	must.Get(s.Publish(ctx, "b", Message{ID: "y"}))
	if n := must.Get(s.OpenLog(ctx, "b", 1)).Queued; n != 1 {
		t.Errorf("an id used for another switch left %d messages, want 1", n)
	}
	must.Do(s.nc.Publish("tailor.mods.a", []byte("z")))
	var got []string
	for m, err := range must.Get(s.OpenLog(ctx, "a", 1)).Messages(ctx, 1) {
		must.Do(err)
		got = append(got, fmt.Sprint(m.Seq, m.ID, m.Session, string(m.Data)))
		if len(got) == 3 {
			break
		}
	}
	if want := "[1xpx 2ypy 3z]"; fmt.Sprint(got) != want {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestAStoredMessageThatNeverComesIsAnError(t *testing.T) {
	t.Parallel()
	ctx, s := testContext(t), newStore(t, time.Minute, "a")
	must.Get(s.Publish(ctx, "a", Message{}))
	must.Do(must.Get(s.OpenLog(ctx, "a", 1)).Commit(ctx, results(1, 1), func(err error) { t.Error(err) }))
	log := must.Get(s.OpenLog(ctx, "a", 2))
	must.Do(log.results.Purge(ctx))
	if _, err := log.Results(ctx, 0); err == nil || !strings.Contains(err.Error(), "message 1, and does not deliver it") {
		t.Errorf("reading the results: %v", err)
	}
}

func TestPublishIsRefusedClearly(t *testing.T) {
	ctx, s := testContext(t), newStore(t, time.Minute, "a")
	if _, err := s.Publish(ctx, "nobody", Message{}); !errors.Is(err, ErrUnknownSwitch) {
		t.Errorf("unknown switch: %v", err)
	}
	if _, err := s.Publish(ctx, "a", Message{Data: make([]byte, 2<<20)}); err == nil || !strings.Contains(err.Error(), "split it") {
		t.Errorf("oversized: %v", err)
	}
	big := Message{Data: make([]byte, s.MaxData())}
	must.Get(s.Publish(ctx, "a", big))
	must.Get(s.Publish(ctx, "a", big))
	big.ID = "third"
	if _, err := s.Publish(ctx, "a", big); !errors.Is(err, ErrFull) {
		t.Fatalf("full queue: %v", err)
	}
	log := must.Get(s.OpenLog(ctx, "a", 1))
	must.Do(log.Trim(ctx, 1))
	if seq := must.Get(s.Publish(ctx, "a", big)); seq != 3 {
		t.Errorf("the retry became message %d, want 3", seq)
	}
	for _, err := range log.Messages(ctx, 1) {
		if err == nil || !strings.Contains(err.Error(), "message 1 is gone") {
			t.Errorf("reading a trimmed message: %v", err)
		}
		break
	}
}

func TestEachMessageGetsOneResult(t *testing.T) {
	ctx, s := testContext(t), newStore(t, time.Minute, "a")
	plain := must.Get(s.nc.SubscribeSync("tailor.results.a"))
	old, successor := must.Get(s.OpenLog(ctx, "a", 1)), must.Get(s.OpenLog(ctx, "a", 2))
	stalled := func(err error) { t.Error(err) }

	first := results(1, 3)
	must.Do(old.Commit(ctx, first[:2], stalled))
	must.Do(old.Commit(ctx, first, stalled)) // as after a lost acknowledgement
	must.Do(successor.Commit(ctx, results(4, 4), stalled))
	if err := old.Commit(ctx, results(4, 4), stalled); !errors.Is(err, ErrFenced) {
		t.Errorf("the old owner's commit: %v", err)
	}
	must.Do(successor.Commit(ctx, results(5, 5), stalled))
	for seq := 1; seq <= 5; seq++ {
		want := fmt.Sprintf(`{"id":"","seq":%d,"ok":true,"applied":0,"errors":[]}`, seq)
		if got := must.Get(plain.NextMsgWithContext(ctx)).Data; string(got) != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	// A watch that began too late for the echo reads the stream.
	late := must.Get(s.WatchResults("a"))
	defer late.Close()
	must.Do(successor.Commit(ctx, results(6, 6), stalled))
	for seq := uint64(4); seq <= 6; seq++ {
		if r := must.Get(late.Result(ctx, seq)); r.Seq != seq {
			t.Errorf("asked for result %d, got %d", seq, r.Seq)
		}
	}
}

func TestResultRemembersEveryRejection(t *testing.T) {
	const events = 65536
	r := NewResult(Message{Seq: 1})
	for i := 0; i < events; i += 3 {
		r.Reject(i, Error{Line: i, Message: strings.Repeat("<", 1000)})
	}
	msg := r.encode("s", 100_000)
	back := must.Get(decodeResult(msg.Header, msg.Data))
	if len(msg.Data) > 100_000 || len(back.Errors)+back.Omitted != events/3+1 {
		t.Errorf("%d bytes hold %d errors and omit %d", len(msg.Data), len(back.Errors), back.Omitted)
	}
	for i := range events {
		if back.Rejected(i) != (i%3 == 0) {
			t.Fatalf("event %d: rejected is %v", i, back.Rejected(i))
		}
	}
}

func TestResultVersions(t *testing.T) {
	data := []byte(`{"id":"a","seq":7,"ok":false,"applied":2,"errors":[{"line":3,"code":"table_full","message":"full"}]}`)
	r := must.Get(decodeResult(nats.Header{journalHeader: {"1 9 1699999999990 1700000000000 =BA"}}, data))
	if !r.Rejected(2) || r.Rejected(1) || r.Time.Unix() != 1700000000 || r.Errors[0].Line != 3 {
		t.Errorf("version 1 read as %+v", r)
	}
	if _, err := decodeResult(nats.Header{journalHeader: {"2 x"}}, data); err == nil || !strings.Contains(err.Error(), "upgrade") {
		t.Errorf("version 2: %v", err)
	}
}

func TestCheckpointIsReplacedWholeAndFenced(t *testing.T) {
	ctx, s := testContext(t), newStore(t, time.Minute, "a")
	log, stale := must.Get(s.OpenLog(ctx, "a", 2)), must.Get(s.OpenLog(ctx, "a", 1))
	if data := must.Get(log.Checkpoint(ctx)); data != nil {
		t.Fatalf("a new switch has checkpoint %q", data)
	}
	for _, size := range []int{10, 2*s.MaxData() + 1, s.MaxData(), 5} {
		data := make([]byte, size)
		must.Get(rand.NewChaCha8([32]byte{byte(size)}).Read(data))
		must.Do(log.SaveCheckpoint(ctx, data))
		if err := stale.SaveCheckpoint(ctx, []byte("old")); !errors.Is(err, ErrFenced) {
			t.Errorf("a stale save: %v", err)
		}
		if got := must.Get(must.Get(s.OpenLog(ctx, "a", 3)).Checkpoint(ctx)); !bytes.Equal(got, data) {
			t.Errorf("saved %d bytes, read %d others", size, len(got))
		}
	}
	if n := must.Get(s.checkpoints.Info(ctx)).State.Msgs; n != 1 {
		t.Errorf("%d pieces are left, want 1", n)
	}
}

func TestStatusAndDump(t *testing.T) {
	ctx, s := testContext(t), newStore(t, time.Minute, "a", "b")
	table := bytes.Repeat([]byte("a rule\n"), 400_000)
	stop := must.Get(s.Answer("a", Answers{
		Status: func() Status { return Status{Name: "a", Owner: "me", Connection: Connected} },
		Dump:   func() (Dump, error) { return Dump{7, table}, nil },
	}))
	defer stop()
	must.Get(s.Publish(ctx, "b", Message{}))

	all := must.Get(s.Statuses(ctx))
	if len(all) != 2 || all[0].Owner != "me" || all[1].Connection != Unserved || all[1].Lag != 1 {
		t.Errorf("statuses: %+v", all)
	}
	if d := must.Get(s.Dump(ctx, "a")); d.Position != 7 || !bytes.Equal(d.Text, table) {
		t.Errorf("dump at %d has %d bytes of %d", d.Position, len(d.Text), len(table))
	}
	if _, err := s.Dump(ctx, "c"); !errors.Is(err, ErrUnknownSwitch) {
		t.Errorf("dump of an unknown switch: %v", err)
	}
}

func TestCheckName(t *testing.T) {
	for _, name := range []string{"", "a.b", "*", ">", "a b", "../x", "-a", "a\n", `a"`, "é", strings.Repeat("a", 65)} {
		if CheckName(name) == nil {
			t.Errorf("%q is accepted", name)
		}
	}
	must.Do(CheckName("Leaf_01-a"))
}

func TestUnfitServersAreExplained(t *testing.T) {
	for version, fit := range map[string]bool{"2.9.10": false, "2.10.0": true, "2.15.3-RC.1": true, "3.0.0": true} {
		if err := checkVersion(version); (err == nil) != fit {
			t.Errorf("%s: %v", version, err)
		}
	}
	_, err := newStore(t, time.Minute).OpenStore(testContext(t), StoreOptions{Replicas: 3, Queue: MinQueue, Lease: time.Minute}, []string{"s1"})
	if err == nil || !strings.Contains(err.Error(), "--replicas") {
		t.Errorf("three replicas on one server: %v", err)
	}
}

func TestSmallerQueueKeepsItsBacklog(t *testing.T) {
	ctx, s := testContext(t), newStore(t, time.Minute)
	size := func(limit int64) int64 {
		must.Get(s.OpenStore(ctx, StoreOptions{Queue: limit, Lease: time.Minute}, []string{"a"}))
		return must.Get(s.stream(ctx, queueStream+"a")).CachedInfo().Config.MaxBytes
	}
	size(4 * MinQueue)
	for range 4 {
		must.Get(s.Publish(ctx, "a", Message{Data: make([]byte, s.MaxData())}))
	}
	size(MinQueue)
	log := must.Get(s.OpenLog(ctx, "a", 1))
	if n := log.queue.CachedInfo().State.Msgs; n != 4 {
		t.Fatalf("%d of 4 messages are left", n)
	}
	must.Do(log.Trim(ctx, 4))
	if got := size(MinQueue); got != MinQueue {
		t.Errorf("the empty queue takes %d bytes, want %d", got, MinQueue)
	}
}

func TestAwaitOutlastsAnAbsentServer(t *testing.T) {
	gone := embed(t, ServerOptions{})
	url := gone.URL()
	gone.Close()
	must.Get(Await(testContext(t), Options{URL: url}, func(error) {
		t.Cleanup(must.Get(Embed(ServerOptions{Listen: strings.TrimPrefix(url, "nats://")})).Close)
	})).Close()
}
