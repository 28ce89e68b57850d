package bus

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

const (
	deadPerSwitch = 100
	deadHeader    = "Tailor-Dead-Letter"
)

// DeadLetter is a message that was rejected whole.
type DeadLetter struct {
	ID    string    `json:"id"`
	Seq   uint64    `json:"seq"`
	Time  time.Time `json:"time"`
	Error Error     `json:"error"`
	Size  int       `json:"size"` // of the original; Data is cut at Conn.MaxData
	Data  []byte    `json:"-"`
}

// Bury keeps a message that was rejected whole, with the reason.
func (l *Log) Bury(ctx context.Context, m Message, why Error) error {
	why.Message = clip(why.Message)
	about, _ := json.Marshal(DeadLetter{ID: clip(m.ID), Seq: m.Seq, Time: m.Time, Error: why, Size: len(m.Data)}) // always encodes
	msg := nats.NewMsg(deadSubject + l.name)
	msg.Header.Set(deadHeader, string(about))
	msg.Data = m.Data[:min(len(m.Data), l.store.MaxData())]
	if _, err := l.store.store(ctx, msg, jetstream.WithMsgID(fmt.Sprint(l.name, ".", m.Seq))); err != nil {
		return fmt.Errorf("keep dead letter %d: %w", m.Seq, err)
	}
	return nil
}

// DeadLetters returns a switch's latest dead letters, oldest first.
func (c *Conn) DeadLetters(ctx context.Context, name string) ([]DeadLetter, error) {
	if _, err := c.queueOf(ctx, name); err != nil {
		return nil, err
	}
	stream, err := c.stream(ctx, deadStream)
	if err != nil {
		return nil, fmt.Errorf("open the dead letters: %w", err)
	}
	var all []DeadLetter
	for next := uint64(1); ; {
		m, err := stream.GetMsg(ctx, next, jetstream.WithGetMsgSubject(deadSubject+name))
		if errors.Is(err, jetstream.ErrMsgNotFound) {
			return all, nil
		}
		var letter DeadLetter
		if err == nil {
			err = json.Unmarshal([]byte(m.Header.Get(deadHeader)), &letter)
		}
		if err != nil {
			return nil, fmt.Errorf("read the dead letters: %w", err)
		}
		letter.Data, next = m.Data, m.Sequence+1
		all = append(all, letter)
	}
}
