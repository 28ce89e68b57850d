package send

import (
	"bytes"
	"context"
	"io"
	"time"

	"tailor/internal/bus"
	"tailor/internal/trace"
)

// A Recorder follows what a switch's queue accepts.
type Recorder struct {
	name  string
	conn  *bus.Conn
	watch *bus.Watch
	table bus.Dump
}

// NewRecorder starts listening, and then takes the switch's table, so that no
// message falls between the two.
func NewRecorder(ctx context.Context, conn *bus.Conn, name string) (r *Recorder, err error) {
	r = &Recorder{name: name, conn: conn}
	if r.watch, err = conn.WatchMessages(name); err != nil {
		return nil, err
	}
	if r.table, err = conn.Dump(ctx, name); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

// Close stops listening.
func (r *Recorder) Close() { r.watch.Close() }

// Record writes the table and then each message, until ctx ends or it has
// written limit messages, if that is positive. It returns their number.
func (r *Recorder) Record(ctx context.Context, out io.Writer, limit int) (n int, err error) {
	w, err := trace.NewWriter(out, r.name)
	if err != nil {
		return 0, err
	}
	if err := r.writeTable(w); err != nil {
		return 0, err
	}
	// What the bus accepted before the end is still to be written.
	heard, stop := context.WithCancel(context.WithoutCancel(ctx))
	defer stop()
	defer context.AfterFunc(ctx, func() {
		_ = r.conn.NATS().FlushTimeout(time.Second) // without the bus, there is no more to hear
		stop()
	})()
	for ; limit <= 0 || n < limit; n++ {
		m, err := r.watch.Message(heard, r.table.Position+1+uint64(n))
		if err != nil && heard.Err() != nil {
			break
		}
		if err == nil {
			err = w.Write(trace.Record{Time: m.Time, Seq: m.Seq, ID: m.ID, Session: m.Session, Data: m.Data})
		}
		if err != nil {
			return n, err
		}
	}
	return n, nil
}

// writeTable records the table as if it had just been sent.
func (r *Recorder) writeTable(w *trace.Writer) error {
	now := time.Now()
	for text := r.table.Text; len(text) > 0; {
		n := min(parcelSize, len(text)-1)
		n += bytes.IndexByte(text[n:], '\n') + 1
		if err := w.Write(trace.Record{Time: now, Data: text[:n]}); err != nil {
			return err
		}
		text = text[n:]
	}
	return nil
}
