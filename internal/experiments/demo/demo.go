// Package demo shows the two things that tailor is for: a change of policy that costs few mods and
// mistreats no packet, and adds that move few TCAM entries. It runs serve on the embedded bus, in front
// of modelled stock switches, and takes every figure at the switches.
package demo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/rs/zerolog"
	"golang.org/x/sync/errgroup"

	"tailor/internal/bus"
	"tailor/internal/serve"
	"tailor/profiles"
)

// ErrDiffer means that a switch did not end as its mods ask.
var ErrDiffer = errors.New("the switch did not end with the table that its mods ask for")

// profileName is the profile whose costs all the switches have.
const profileName = "broadcom-956846k-of13"

// Run runs the demonstration on seeded workloads, and prints its outcome.
func Run(ctx context.Context, out io.Writer, seed uint64) error {
	profile, err := profiles.Load(profileName)
	if err != nil {
		return err
	}
	change, err := newACLChange(profile, seed)
	if err != nil {
		return err
	}
	adds, err := newSingleAdds(profile, seed)
	if err != nil {
		return err
	}
	if err := runTrials(ctx, append(change.trials(), adds.trials()...)); err != nil {
		return err
	}
	_, err = fmt.Fprintf(out, `This ran tailor's pipeline, on its embedded bus, in front of modelled switches.
Mods and packets are counted. Times are modelled, from a Broadcom's published costs.
Each switch is loaded and left alone for a moment; that is its "first load".

%s
%s
Try your own traffic: tailor replay FILE --compare
`, change, adds)
	return err
}

// runTrials serves a switch for each trial, and runs them side by side.
func runTrials(ctx context.Context, trials []*trial) (err error) {
	config := serve.Config{Listen: "127.0.0.1:0", QueueMB: 4, Switches: map[string]serve.Switch{}}
	for _, t := range trials {
		config.Switches[t.name] = t.config()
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
	g, running := errgroup.WithContext(ctx)
	for _, t := range trials {
		g.Go(func() error {
			if err := t.run(running, conn); err != nil {
				return fmt.Errorf("switch %s: %w", t.name, err)
			}
			return nil
		})
	}
	return g.Wait()
}
