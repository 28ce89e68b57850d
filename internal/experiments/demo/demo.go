// Package demo shows what tailor does: it sends the same updates over a real
// bus to a stock switch and to a tailored one.
package demo

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"text/tabwriter"
	"time"

	"github.com/rs/zerolog"

	"tailor/flow"
	"tailor/internal/bus"
	"tailor/internal/bus/send"
	"tailor/internal/experiments/workload"
	"tailor/internal/pipeline"
	"tailor/internal/serve"
	"tailor/internal/trace"
)

// A side is one of the two switches.
type side struct {
	name, scheme string
	work         serve.Work
	table        []byte
}

// ErrDiffer means that the switches ended with different tables.
var ErrDiffer = errors.New("the two switches hold different tables")

// Run runs the demonstration on a seeded workload, and prints its outcome.
func Run(ctx context.Context, out io.Writer, seed uint64) (err error) {
	w, err := workload.New("acl", workload.Spec{Scenario: "mix", Capacity: 1000, Seed: seed})
	if err != nil {
		return err
	}
	stock, tailored := &side{name: "stock", scheme: "plain"}, &side{name: "tailored", scheme: "tailor"}
	config := serve.Config{Listen: "127.0.0.1:0", Switches: map[string]serve.Switch{}}
	for _, s := range []*side{stock, tailored} {
		config.Switches[s.name] = serve.Switch{Address: "tcam", Settings: serve.Settings{Plan: pipeline.Settings{Scheme: s.scheme, Capacity: w.Capacity}}}
	}
	server, err := serve.Open(ctx, config, zerolog.Nop())
	if err != nil {
		return err
	}
	defer server.Close()
	ctx, stop := context.WithCancel(ctx)
	served := make(chan error)
	go func() { served <- server.Run(ctx) }()
	defer func() { stop(); err = cmp.Or(<-served, err) }()

	conn, err := bus.Dial(bus.Options{URL: server.URL()})
	if err != nil {
		return err
	}
	defer conn.Close()
	fmt.Fprintf(out, "Two switches of %d TCAM slots hold the same %d ACL rules.\n", w.Capacity, len(w.Table))
	fmt.Fprintf(out, "Each is sent the same %d adds, modifies and deletes over NATS at %s.\n\n", len(w.Mods), server.URL())
	for _, s := range []*side{stock, tailored} {
		if err := s.run(ctx, conn, server, w); err != nil {
			return err
		}
	}
	if !bytes.Equal(stock.table, tailored.table) {
		return ErrDiffer
	}
	return report(out, stock, tailored)
}

// run fills the switch, and then measures the updates alone.
func (s *side) run(ctx context.Context, conn *bus.Conn, server *serve.Server, w *workload.Workload) error {
	fill := make(mods, len(w.Table))
	for i, r := range w.Table {
		fill[i].Rule = *r
	}
	var work [2]serve.Work
	for i, source := range []mods{fill, w.Mods} {
		var refusal error
		sender := send.Sender{Conn: conn, Switch: s.name, File: "the workload", Patience: 5 * time.Second,
			OnError: func(e bus.Error) { refusal = fmt.Errorf("switch %s: %s", s.name, e.Message) }}
		if _, err := sender.Send(ctx, &source); err != nil || refusal != nil {
			return errors.Join(err, refusal)
		}
		work[i] = server.Work(s.name)
	}
	s.work = serve.Work{
		Instructions: work[1].Instructions - work[0].Instructions,
		Writes:       work[1].Writes - work[0].Writes,
		Time:         work[1].Time - work[0].Time,
	}
	dump, err := conn.Dump(ctx, s.name)
	s.table = dump.Text
	return err
}

// mods is a source of events.
type mods []flow.Mod

func (m *mods) Next(e *trace.Event) error {
	if len(*m) == 0 {
		return io.EOF
	}
	*e, *m = trace.Event{Mod: (*m)[0]}, (*m)[1:]
	return nil
}

func report(out io.Writer, stock, tailored *side) error {
	a, b := stock.work, tailored.work
	w := tabwriter.NewWriter(out, 0, 0, 3, ' ', tabwriter.AlignRight)
	fmt.Fprintf(w, "%-22s\t%s\t%s\t\n", "", stock.name, tailored.name)
	fmt.Fprintf(w, "%-22s\t%s\t%s\t\n", "scheme", stock.scheme, tailored.scheme)
	fmt.Fprintf(w, "%-22s\t%d\t%d\t\n", "instructions", a.Instructions, b.Instructions)
	fmt.Fprintf(w, "%-22s\t%d\t%d\t\n", "TCAM writes", a.Writes, b.Writes)
	fmt.Fprintf(w, "%-22s\t%.2f s\t%.2f s\t\n", "switch time (modelled)", a.Time.Seconds(), b.Time.Seconds())
	fmt.Fprintf(w, "\nBoth end with the same %d rules, the tailored switch %.0f times sooner.\n",
		bytes.Count(stock.table, []byte("\n")), a.Time.Seconds()/b.Time.Seconds())
	fmt.Fprintln(w, "Try your own traffic: tailor replay FILE --compare")
	return w.Flush()
}
