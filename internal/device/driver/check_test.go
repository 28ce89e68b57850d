package driver

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"tailor/internal/must"
)

// findings returns the checks that a driver fails, a line each.
func findings(t *testing.T, nc *nats.Conn) (failed string, err error) {
	err = Check(t.Context(), nc, CheckOptions{Name: "s1", Tables: 2, Slots: 40, Timeout: patience}, func(f Finding) {
		if f.Err != nil {
			failed += fmt.Sprintf("advised=%t %s: %v\n", f.Advised, f.What, f.Err)
		}
	})
	return failed, err
}

func TestCheckPassesARightDriver(t *testing.T) {
	for _, sessions := range []bool{true, false} {
		nc, f := startNATS(t, 4096), &fake{sessions: sessions}
		f.listen(nc)
		failed, err := findings(t, nc)
		warnings := map[bool]int{true: 0, false: 2}[sessions]
		if err != nil || strings.Contains(failed, "advised=false") || strings.Count(failed, "\n") != warnings {
			t.Errorf("with sessions %t: %v\n%s", sessions, err, failed)
		}
		f.with(func() {
			if len(f.slots) != 0 {
				t.Errorf("%d entries are left", len(f.slots))
			}
		})
	}
}

func TestCheckFindsEachFault(t *testing.T) {
	for want, spoil := range map[string]func(*fake){
		"gives back what was written": func(f *fake) {
			f.onApply = func(r *fakeRequest) {
				for i := range r.Ops {
					r.Ops[i].Flow = strings.ToUpper(r.Ops[i].Flow)
				}
			}
		},
		"entries must come in order": func(f *fake) {
			f.onRead = func(_ int, all []entry) *readReply { slices.Reverse(all); return &readReply{Entries: all} }
		},
		"at offset 1": func(f *fake) {
			f.onRead = func(_ int, all []entry) *readReply { return &readReply{Entries: all} }
		},
		"writes over a valid slot": func(f *fake) {
			f.onOp = func(op fakeOp) string {
				if _, valid := f.slots[[2]int{int(op.Table), op.Slot}]; valid && op.Op == "write" {
					return "in use"
				}
				return ""
			}
		},
		"operations of a request in order": func(f *fake) {
			f.onApply = func(r *fakeRequest) {
				slices.SortStableFunc(r.Ops, func(a, b fakeOp) int { return strings.Compare(a.Op, b.Op) })
			}
		},
		"stops at an operation that fails": func(f *fake) {
			f.onReply = func(r fakeRequest, reply *applyReply) bool { reply.Done = len(r.Ops); return true }
		},
		"lower generation: it took a write": func(f *fake) {
			f.onApply = func(*fakeRequest) { f.generation = 0 }
		},
	} {
		nc, f := startNATS(t, 0), &fake{sessions: true}
		spoil(f)
		f.listen(nc)
		if failed, _ := findings(t, nc); !strings.Contains(failed, want) {
			t.Errorf("no %q in\n%s", want, failed)
		}
	}
}

func TestCheckFindsOvertaking(t *testing.T) {
	nc, f := startNATS(t, 0), &fake{slots: fakeSlots{}}
	must.Get(nc.Subscribe(readSubject("s1"), f.read))
	must.Get(nc.Subscribe(applySubject("s1"), func(m *nats.Msg) {
		time.AfterFunc(time.Duration(len(m.Data))*time.Microsecond, func() { f.apply(m) })
	}))
	if failed, _ := findings(t, nc); !strings.Contains(failed, "runs and answers requests in order") {
		t.Errorf("the findings are:\n%s", failed)
	}
}

func TestCheckSparesAChipInUse(t *testing.T) {
	nc := startNATS(t, 0)
	if _, err := findings(t, nc); err == nil || !strings.Contains(err.Error(), "no driver listens on tailor.driver.s1.read") {
		t.Errorf("without a driver: %v", err)
	}
	f := &fake{sessions: true, session: "owner", slots: fakeSlots{{0, 1}: {0, 1, "ip actions=drop"}}}
	f.listen(nc)
	_, err := findings(t, nc)
	f.with(func() {
		if err == nil || len(f.ops) > 0 || f.session != "owner" {
			t.Errorf("got %v after %d operations, and the session is %s", err, len(f.ops), f.session)
		}
	})
}
