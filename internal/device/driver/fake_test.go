package driver

import (
	"encoding/json"
	"maps"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"

	"tailor/internal/must"
)

const patience = 30 * time.Second

// startNATS returns a connection to a new server on loopback.
func startNATS(tb testing.TB, maxPayload int32) *nats.Conn {
	s := must.Get(server.NewServer(&server.Options{Host: "127.0.0.1", Port: server.RANDOM_PORT, NoSigs: true, MaxPayload: maxPayload}))
	s.Start()
	tb.Cleanup(s.Shutdown)
	if !s.ReadyForConnections(patience) {
		tb.Fatal("NATS did not start")
	}
	nc := must.Get(nats.Connect(s.ClientURL()))
	tb.Cleanup(nc.Close)
	return nc
}

type fakeOp struct {
	Op string `json:"op"`
	entry
}

type fakeRequest struct {
	applyHeader
	Offset int
	Ops    []fakeOp
}

// fakeSlots are a chip's valid slots, by table and slot.
type fakeSlots map[[2]int]entry

func (s fakeSlots) run(op fakeOp) {
	if key := [2]int{int(op.Table), op.Slot}; op.Op == "write" {
		s[key] = op.entry
	} else {
		delete(s, key)
	}
}

func (s fakeSlots) sorted() []entry {
	return slices.SortedFunc(maps.Values(s), func(a, b entry) int {
		if a.before(b) {
			return -1
		}
		return 1
	})
}

// A fake is a driver that does only what the protocol demands, unless it keeps
// sessions. Its hooks make it go wrong.
type fake struct {
	sessions bool
	onOp     func(fakeOp) (failure string)                // before each operation
	onApply  func(*fakeRequest)                           // before each apply request
	onRead   func(offset int, all []entry) (r *readReply) // replaces the reply, if it returns one
	onReply  func(fakeRequest, *applyReply) (send bool)

	mu         sync.Mutex
	slots      fakeSlots
	ops        []fakeOp // all that it has run
	session    string
	generation uint64
}

// listen subscribes, with a goroutine for each subject.
func (f *fake) listen(nc *nats.Conn) {
	if f.slots == nil {
		f.slots = fakeSlots{}
	}
	must.Get(nc.Subscribe(applySubject("s1"), f.apply))
	must.Get(nc.Subscribe(readSubject("s1"), f.read))
}

// with runs change while the fake does nothing else.
func (f *fake) with(change func()) {
	f.mu.Lock()
	defer f.mu.Unlock()
	change()
}

func (f *fake) apply(m *nats.Msg) {
	f.mu.Lock()
	defer f.mu.Unlock()
	var r fakeRequest
	must.Do(json.Unmarshal(m.Data, &r))
	if f.onApply != nil {
		f.onApply(&r)
	}
	reply := f.runAll(r)
	if f.onReply == nil || f.onReply(r, &reply) {
		_ = m.Respond(must.Get(json.Marshal(reply)))
	}
}

func (f *fake) runAll(r fakeRequest) (reply applyReply) {
	if f.sessions {
		if r.Open && r.Generation >= f.generation {
			f.session, f.generation = r.Session, r.Generation
		}
		reply.Session = f.session
		if r.Session != f.session || r.Version != version {
			return applyReply{Error: "not your session"}
		}
	}
	for _, op := range r.Ops {
		if op.Op != "write" && op.Op != "clear" {
			reply.Error = "unknown operation"
		} else if f.onOp != nil {
			reply.Error = f.onOp(op)
		}
		if reply.Error != "" {
			break
		}
		f.slots.run(op)
		f.ops = append(f.ops, op)
		reply.Done++
	}
	return reply
}

func (f *fake) read(m *nats.Msg) {
	f.mu.Lock()
	defer f.mu.Unlock()
	var r fakeRequest
	must.Do(json.Unmarshal(m.Data, &r))
	all := f.slots.sorted()
	rest := all[min(r.Offset, len(all)):]
	const page = 20
	reply := &readReply{Entries: rest[:min(len(rest), page)], More: len(rest) > page}
	if f.onRead != nil {
		if other := f.onRead(r.Offset, all); other != nil {
			reply = other
		}
	}
	_ = m.Respond(must.Get(json.Marshal(reply)))
}
