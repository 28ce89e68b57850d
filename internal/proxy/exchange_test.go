package proxy

import (
	"context"
	"encoding/json"
	"errors"
	"testing"
	"time"

	"github.com/nats-io/nats.go"

	"tailor/internal/bus"
	"tailor/internal/must"
	"tailor/internal/proxy/relay"
)

func TestARequestThatIsDroppedDoesNotWaitOutItsPatience(t *testing.T) {
	t.Parallel()
	server := must.Get(bus.Embed(bus.ServerOptions{Hold: true}))
	defer server.Close()
	conn := must.Get(server.Connect())
	defer conn.Close()
	answer := func(m *nats.Msg) { _ = m.Respond([]byte("{}")) }
	for name, tc := range map[string]struct {
		open  nats.MsgHandler
		fails bool
	}{
		"closed":   {func(m *nats.Msg) { must.Do(m.Sub.Unsubscribe()) }, true},
		"replaced": {func(*nats.Msg) {}, true},
		"slow":     {func(m *nats.Msg) { time.Sleep(600 * time.Millisecond); answer(m) }, false},
	} {
		must.Get(conn.NATS().Subscribe(relay.RequestSubject(name), func(m *nats.Msg) {
			var request relay.Request
			must.Do(json.Unmarshal(m.Data, &request))
			if request.Op == relay.Open {
				tc.open(m)
			} else {
				answer(m)
			}
		}))
		_, err := (&Proxy{Switch: name, Bus: conn}).ask(t.Context(), relay.Request{Op: relay.Open})
		if (err != nil) != tc.fails || errors.Is(err, context.DeadlineExceeded) {
			t.Errorf("with a relay that is %s: %v", name, err)
		}
	}
}
