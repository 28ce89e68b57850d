// Package demo shows what tailor does: it sends the same updates over a real bus
// to modelled stock switches, with and without tailor, and to a TCAM that tailor fills.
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
	"tailor/internal/device/model"
	"tailor/internal/experiments/workload"
	"tailor/internal/pipeline"
	"tailor/internal/serve"
	"tailor/internal/trace"
	"tailor/profiles"
)

// A side is one of the switches.
type side struct {
	name  string
	work  serve.Work
	table []byte
}

// ErrDiffer means that the switches ended with different tables.
var ErrDiffer = errors.New("the switches hold different tables")

const profileName = "broadcom-956846k-of13"

var drivers = []profiles.Driver{profiles.Shift, profiles.Groups, profiles.Holes, profiles.GroupHoles}

// Run runs the demonstration on a seeded workload, and prints its outcome.
func Run(ctx context.Context, out io.Writer, seed uint64) (err error) {
	w, err := workload.New("acl", workload.Spec{Scenario: "mix", Capacity: 1000, Seed: seed})
	if err != nil {
		return err
	}
	config, sides, err := switches(w.Capacity)
	if err != nil {
		return err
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
	fmt.Fprintf(out, "Modelled switches of %d TCAM slots, with a Broadcom's costs, hold the same %d ACL rules.\n", w.Capacity, len(w.Table))
	fmt.Fprintf(out, "Each is sent the same %d adds, modifies and deletes over NATS at %s.\n\n", len(w.Mods), server.URL())
	for _, s := range sides {
		if err := s.run(ctx, conn, server, w); err != nil {
			return err
		}
		if !bytes.Equal(s.table, sides[0].table) {
			return ErrDiffer
		}
	}
	return report(out, sides)
}

// switches returns, for each driver, a stock switch alone and one behind tailor, and last the TCAM.
func switches(capacity int) (serve.Config, []*side, error) {
	config := serve.Config{Listen: "127.0.0.1:0", QueueMB: 4, Switches: map[string]serve.Switch{}}
	broadcom, err := profiles.Load(profileName)
	if err != nil {
		return config, nil, err
	}
	var sides []*side
	add := func(name string, sw serve.Switch) {
		sw.Address, sw.Plan.Capacity = model.Address, capacity
		config.Switches[name], sides = sw, append(sides, &side{name: name})
	}
	for _, driver := range drivers {
		profile := *broadcom
		profile.Driver = driver
		stock := model.StockEndpoint{Profile: &profile}
		add(string(driver), serve.Switch{Endpoint: stock, Settings: serve.Settings{Plan: pipeline.Settings{Scheme: "plain"}}})
		add(string(driver)+"-tailored", serve.Switch{Endpoint: stock, Settings: serve.Settings{Renumber: new(true)}})
	}
	add("tcam", serve.Switch{Settings: serve.Settings{Plan: pipeline.Settings{Profile: profileName}}})
	return config, sides, nil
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
	s.work = serve.Work{Time: work[1].Time - work[0].Time}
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

func report(out io.Writer, sides []*side) error {
	w := tabwriter.NewWriter(out, 0, 0, 3, ' ', tabwriter.AlignRight)
	fmt.Fprintf(w, "%-14s\tstock switch alone\tbehind tailor --renumber\t\t\n", "its driver")
	for i, driver := range drivers {
		alone, behind := sides[2*i].work.Time.Seconds(), sides[2*i+1].work.Time.Seconds()
		fmt.Fprintf(w, "%-14s\t%.2f s\t%.2f s\t%.1f times sooner\t\n", driver, alone, behind, alone/behind)
	}
	tcam := sides[len(sides)-1]
	fmt.Fprintf(w, "\nInside the TCAM, which needs a driver for the chip, tailor takes %.2f s.\n", tcam.work.Time.Seconds())
	fmt.Fprintf(w, "All end with the same %d rules. Times are modelled.\n", bytes.Count(tcam.table, []byte("\n")))
	fmt.Fprintln(w, "Try your own traffic: tailor replay FILE --stock --compare")
	return w.Flush()
}
