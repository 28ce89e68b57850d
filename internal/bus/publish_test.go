package bus

import (
	"errors"
	"fmt"
	"testing"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"tailor/internal/must"
)

// A subscriber plays a cluster that has taken a message in, and whose answer to it was missed.
func TestAnUnconfirmedMessageIsSettled(t *testing.T) {
	refusal := func(status, code int) string { return fmt.Sprintf(`{"error":{"code":%d,"err_code":%d}}`, status, code) }
	duplicate := func(seq int) string { return fmt.Sprintf(`{"stream":"s","seq":%d,"duplicate":true}`, seq) }
	for name, tc := range map[string]struct {
		before, after string // the answers to a retry, until the cluster has decided and from then on
		seq           uint64
		err           error
	}{
		"2.10-refused": {duplicate(0), duplicate(0), 0, ErrFull},
		"2.10-stored":  {duplicate(0), duplicate(7), 7, nil},
		"2.11-refused": {refusal(409, codeDuplicateInProcess), refusal(409, codeDuplicateInProcess), 0, ErrFull},
		"2.11-stored":  {refusal(409, codeDuplicateInProcess), duplicate(7), 7, nil},
	} {
		t.Run(name, func(t *testing.T) {
			c := must.Get(embed(t, ServerOptions{}).Connect())
			defer c.Close()
			answer := tc.before
			must.Get(c.nc.Subscribe(modsSubject+"a", func(m *nats.Msg) {
				if m.Header.Get(jetstream.ExpectedLastMsgIDHeader) == "" {
					must.Do(m.Respond([]byte(answer)))
					return
				}
				answer = tc.after
				must.Do(m.Respond([]byte(refusal(400, codeWrongLastID))))
			}))
			if seq, err := c.Publish(testContext(t), "a", Message{ID: "x"}); seq != tc.seq || !errors.Is(err, tc.err) {
				t.Errorf("got %d, %v; want %d, %v", seq, err, tc.seq, tc.err)
			}
		})
	}
}

func TestSettlingStoresNothingOfItsOwn(t *testing.T) {
	ctx, s := testContext(t), newStore(t, 0, "a")
	must.Get(s.Publish(ctx, "a", Message{ID: "x"}))
	retry := &nats.Msg{Subject: modsSubject + "a", Header: nats.Header{jetstream.MsgIDHeader: {"x"}}}
	if seq := must.Get(s.settle(ctx, retry)); seq != 1 || must.Get(s.OpenLog(ctx, "a", 1)).Queued != 1 {
		t.Errorf("the message is number %d, or is not the only one", seq)
	}
}
