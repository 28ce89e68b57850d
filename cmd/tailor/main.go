// Tailor stands between an SDN controller and its switches and makes
// flow-table updates finish sooner. Run "tailor --help" for its commands.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/alecthomas/kong"
)

// cli lists the commands. Each has a file of its own, and a Run method that may
// take a context, which ends at SIGINT or SIGTERM.
type cli struct {
	Demo demoCmd `cmd:"" help:"Run a stock switch beside a tailored one, on an embedded bus."`

	// Between a controller and its switches.
	Serve serveCmd `cmd:"" help:"Apply the mods on the bus to TCAMs and OpenFlow switches."`
	Proxy proxyCmd `cmd:"" help:"Be a switch to an OpenFlow controller, over the bus."`

	// On the bus.
	Send   sendCmd   `cmd:"" help:"Publish a trace to a switch and wait for its results."`
	Dump   dumpCmd   `cmd:"" help:"Print a switch's table as flow text."`
	Status statusCmd `cmd:"" help:"Show the health of every switch."`
	Record recordCmd `cmd:"" help:"Write what is published to a switch as a trace."`

	// Offline.
	Replay replayCmd `cmd:"" help:"Run a trace through the pipeline, on a modelled TCAM or a real switch."`
	Gen    genCmd    `cmd:"" help:"Write a seeded workload."`

	// About switches and networks.
	Profile  profileCmd  `cmd:"" help:"Measure a switch, or fit recorded timings, and write its profile."`
	Profiles profilesCmd `cmd:"" help:"List or show the built-in profiles."`
	Emulate  emulateCmd  `cmd:"" help:"Be an OpenFlow switch on the TCAM, with its profile's delays."`
	Place    placeCmd    `cmd:"" help:"Spread a policy over the switches of a network (CoLUE)."`

	// About tailor.
	Completion completionCmd `cmd:"" help:"Print a completion script for bash, zsh or fish."`
	Version    versionFlag   `help:"Print the version."`
	Bench      benchCmd      `cmd:"" help:"Rerun the papers' experiments, and show ours beside theirs."`
}

// Exit statuses.
const (
	exitFailed   = 1 // some mods were rejected, or a check failed
	exitBadInput = 2 // bad usage or unreadable input
)

// failure marks an error as a rejection or a failed check. Any other error
// means that the command could not do its job.
type failure struct{ error }

func failed(format string, args ...any) error { return failure{fmt.Errorf(format, args...)} }

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	// A second signal ends the process at once, unless it is the echo of the
	// first: supervisors signal both a process and its group.
	context.AfterFunc(ctx, func() { time.AfterFunc(time.Second/2, stop) })
	err := run(ctx, os.Args[1:])
	if err == nil {
		return
	}
	fmt.Fprintln(os.Stderr, "tailor:", err)
	if errors.As(err, new(failure)) {
		os.Exit(exitFailed)
	}
	os.Exit(exitBadInput)
}

func run(ctx context.Context, args []string) error {
	parser, err := kong.New(new(cli),
		kong.Name("tailor"),
		kong.Description("Faster flow-table updates for OpenFlow switches, with the same result."),
		kong.ConfigureHelp(kong.HelpOptions{Compact: true}),
		kong.BindTo(ctx, (*context.Context)(nil)))
	if err != nil {
		return err
	}
	command, err := parser.Parse(args)
	if err != nil {
		return fmt.Errorf("%w (see tailor --help)", err)
	}
	return command.Run()
}
