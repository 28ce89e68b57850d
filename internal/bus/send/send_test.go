package send_test

import (
	"context"
	"fmt"
	"io"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rs/zerolog"

	"tailor/internal/bus"
	"tailor/internal/bus/send"
	"tailor/internal/must"
	"tailor/internal/pipeline"
	"tailor/internal/serve"
	"tailor/internal/trace"
)

func newSender(t *testing.T, capacity int) *send.Sender {
	config := serve.Config{Listen: "127.0.0.1:0", QueueMB: 2, Defaults: serve.Settings{Plan: pipeline.Settings{Capacity: capacity}},
		Switches: map[string]serve.Switch{"s1": {Address: "tcam"}}}
	server, err := serve.Open(t.Context(), config, zerolog.Nop())
	if err != nil {
		t.Fatal(err)
	}
	var serving sync.WaitGroup
	serving.Go(func() { must.Do(server.Run(t.Context())) })
	t.Cleanup(func() { serving.Wait(); server.Close() })
	conn, err := bus.Dial(bus.Options{URL: server.URL()})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(conn.Close)
	return &send.Sender{Conn: conn, Switch: "s1", File: "f", Patience: time.Minute, OnError: func(e bus.Error) { t.Error(e) }}
}

func sendAll(ctx context.Context, s *send.Sender, text io.Reader) (send.Totals, error) {
	src, err := trace.NewReader("f", text)
	if err != nil {
		return send.Totals{}, err
	}
	return s.Send(ctx, src)
}

func TestTraceLargerThanTheQueueKeepsItsLines(t *testing.T) {
	const mods = 50_000
	var text strings.Builder
	for n := range mods {
		fmt.Fprintf(&text, "# rule %d\npriority=1,tcp,nw_dst=10.0.0.1,tp_dst=%d actions=output:1\n", n, n%100)
	}
	text.WriteString("\npriority=2 actions=drop\n")
	s := newSender(t, 100)
	var errs []bus.Error
	s.OnError = func(e bus.Error) { errs = append(errs, e) }
	totals, err := sendAll(t.Context(), s, strings.NewReader(text.String()))
	if err != nil || totals != (send.Totals{Mods: mods + 1, Applied: mods, Rejected: 1}) || len(errs) != 1 || errs[0].Line != 2*mods+2 {
		t.Errorf("totals %+v, rejections %+v, error %v", totals, errs, err)
	}
}

func TestAnotherSwitchsGroupModIsNotSent(t *testing.T) {
	const log = `10.0.0.1.6653 > 10.0.0.2.40000:
OFPT_FLOW_MOD (OF1.3) (xid=0x1): ADD actions=drop
10.0.0.1.6653 > 10.0.0.3.40000:
OFPT_GROUP_MOD (OF1.3) (xid=0x2):
 DEL group_id=ALL,type=all
`
	_, err := sendAll(t.Context(), newSender(t, 100), strings.NewReader(log))
	if err == nil || !strings.HasSuffix(err.Error(), "choose one with --only; nothing was sent") {
		t.Errorf("got %v", err)
	}
}

func TestPipeIsSentAsItFlows(t *testing.T) {
	s := newSender(t, 100)
	s.Live = true
	r, w := io.Pipe()
	go func() {
		defer w.Close()
		fmt.Fprintln(w, "priority=1 actions=drop")
		for start := time.Now(); time.Since(start) < time.Minute; time.Sleep(10 * time.Millisecond) {
			if st, _ := s.Conn.Status(t.Context(), "s1"); st.Rules == 1 {
				fmt.Fprintln(w, "nonsense")
				return
			}
		}
	}()
	_, err := sendAll(t.Context(), s, r)
	if err == nil || !strings.HasPrefix(err.Error(), "f:2: ") || !strings.HasSuffix(err.Error(), "sent up to line 1") {
		t.Errorf("got %v", err)
	}
}
