package measure

import (
	"context"
	"net"
	"slices"
	"sync"
	"testing"
	"testing/synctest"

	"tailor/flow"
	"tailor/internal/emulator"
	"tailor/internal/must"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
	"tailor/internal/pipeline"
	"tailor/profiles"
)

// A lab is an emulated switch on a simulated clock: its timings are exact
// whatever else the machine is doing, and waiting for them takes no time.
type lab struct {
	*testing.T
	emulator *emulator.Emulator
	// intercept, if set, sees each message on its way to the switch. It returns
	// what to pass on and what to answer in the switch's place. Either may be nil.
	intercept interceptor
	wire      net.Conn // the latest connection
	running   sync.WaitGroup
}

type interceptor func(ofp.Message) (pass, answer ofp.Message)

// inLab runs a test on a stock switch with that profile, whose jitter is a share of each delay.
func inLab(t *testing.T, hidden *profiles.Profile, jitter float64, test func(*lab)) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		em, err := emulator.New(emulator.Config{Config: pipeline.Config{Scheme: "plain", Profile: hidden}, Jitter: jitter, Seed: uint64(hidden.Capacity)})
		if err != nil {
			t.Fatal(err)
		}
		l := &lab{T: t, emulator: em}
		defer l.running.Wait()
		defer em.Close()
		test(l)
	})
}

func (l *lab) dial(ctx context.Context) (*ofconn.Conn, error) {
	near, far := net.Pipe()
	if l.intercept != nil {
		far = l.interpose(far, l.intercept)
	}
	l.wire = near
	l.running.Go(func() { l.emulator.ServeConn(l.Context(), far) })
	return ofconn.HandshakeSwitch(ctx, near)
}

// interpose stands between a connection and the switch, with a queue toward the switch.
func (l *lab) interpose(outer net.Conn, intercept interceptor) net.Conn {
	inner, far := net.Pipe()
	toSwitch, toOuter := make(chan ofp.Message, 1<<14), make(chan ofp.Message, 1<<14)
	pump := func(from net.Conn, deliver func(ofp.Message)) {
		for r := ofp.NewReader(from); ; {
			m, err := r.Next()
			if err != nil {
				return
			}
			deliver(slices.Clone(m))
		}
	}
	drain := func(queue <-chan ofp.Message, to net.Conn) {
		for m := range queue {
			_, _ = to.Write(m)
		}
		to.Close()
	}
	var readers sync.WaitGroup
	readers.Go(func() { pump(inner, func(m ofp.Message) { toOuter <- m }) })
	readers.Go(func() {
		defer close(toSwitch)
		pump(outer, func(m ofp.Message) {
			pass, answer := intercept(m)
			if pass != nil {
				toSwitch <- pass
			}
			if answer != nil {
				toOuter <- answer
			}
		})
	})
	l.running.Go(func() { drain(toSwitch, inner) })
	l.running.Go(func() { drain(toOuter, outer) })
	l.running.Go(func() { readers.Wait(); close(toOuter) })
	return far
}

// measure runs a survey that must succeed and leave the table as it was.
func (l *lab) measure(o Options) *Result {
	l.Helper()
	before := l.rules()
	r, err := measure(l.Context(), l.dial, o)
	if err != nil {
		l.Fatal(err)
	}
	l.wantRules(before)
	checkOutputs(l.T, r)
	return r
}

// rules adds the given rules, and returns all that the switch holds.
func (l *lab) rules(added ...string) (all []string) {
	l.Helper()
	conn, err := l.dial(l.Context())
	if err != nil {
		l.Fatal(err)
	}
	link := newLink(conn)
	defer link.close()
	for _, text := range added {
		if _, err := link.apply(l.Context(), []flow.Mod{must.Get(flow.ParseMod(text))}, false); err != nil {
			l.Fatal(err)
		}
	}
	rules, err := link.rules(l.Context())
	if err != nil {
		l.Fatal(err)
	}
	for _, r := range rules {
		all = append(all, r.String())
	}
	slices.Sort(all)
	return all
}

func (l *lab) wantRules(want []string) {
	l.Helper()
	if got := l.rules(); !slices.Equal(got, want) {
		l.Errorf("the switch holds %d rules, %.300q; want %q", len(got), got, want)
	}
}

// stockProfile returns the default profile, with a table of that size.
func stockProfile(capacity int) *profiles.Profile {
	p := profiles.Default()
	p.Capacity = capacity
	return p
}
