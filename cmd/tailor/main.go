// Tailor stands between an SDN controller and its switches and makes
// flow-table updates finish sooner. Run "tailor --help" for its commands.
package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/signal"
	"strings"
	"syscall"
	"time"

	"github.com/alecthomas/kong"
)

// cli lists the commands. Each has a file of its own, and a Run method that may
// take a context, which ends at SIGINT or SIGTERM.
type cli struct {
	Demo demoCmd `cmd:"" group:"start" help:"Change an ACL and add single rules on modelled switches, with and without tailor."`

	Plan  planCmd  `cmd:"" group:"file" help:"Show the change that would bring a switch to a file."`
	Apply applyCmd `cmd:"" group:"file" help:"Make that change, with no packet meeting a wrong rule."`

	Serve   serveCmd   `cmd:"" group:"insert" help:"Stand in front of switches, and apply their mods."`
	Proxy   proxyCmd   `cmd:"" group:"insert" help:"Be a switch to an OpenFlow controller, over the bus."`
	Release releaseCmd `cmd:"" group:"insert" help:"Hand a switch back, with the controller's priorities."`
	Forget  forgetCmd  `cmd:"" group:"insert" help:"Delete what the bus keeps for a switch that nobody serves."`

	Send    sendCmd    `cmd:"" group:"bus" help:"Publish a trace to a switch and wait for its results."`
	Dump    dumpCmd    `cmd:"" group:"bus" help:"Print a switch's table as flow text."`
	Explain explainCmd `cmd:"" group:"bus" help:"Show the rule that a packet meets in each table."`
	Diff    diffCmd    `cmd:"" group:"bus" help:"Show where a switch departs from its wanted table."`
	Status  statusCmd  `cmd:"" group:"bus" help:"Show the health of every switch."`
	Record  recordCmd  `cmd:"" group:"bus" help:"Write what is published to a switch as a trace."`

	Profile     profileCmd     `cmd:"" group:"switches" help:"Measure a switch, or fit recorded timings, and write its profile."`
	Profiles    profilesCmd    `cmd:"" group:"switches" help:"List or show the built-in profiles."`
	Emulate     emulateCmd     `cmd:"" group:"switches" help:"Be an OpenFlow switch with a profile's delays."`
	CheckDriver checkDriverCmd `cmd:"" group:"switches" help:"Check a TCAM driver on the bus against the protocol."`

	Replay replayCmd `cmd:"" group:"study" help:"Run a trace through the pipeline, on a modelled or a real switch."`
	Gen    genCmd    `cmd:"" group:"study" help:"Write a seeded workload."`
	Place  placeCmd  `cmd:"" group:"study" help:"Spread a policy over the switches of a network (CoLUE)."`
	Bench  benchCmd  `cmd:"" group:"study" help:"Rerun the papers' experiments, and show ours beside theirs."`

	Completion completionCmd `cmd:"" group:"shell" help:"Print a completion script for bash, zsh or fish."`
	Version    versionFlag   `help:"Print the version."`
}

var groups = []kong.Group{
	{Key: "start", Title: "To start:"},
	{Key: "file", Title: "From a file of rules:"},
	{Key: "insert", Title: "Between a controller and its switches:"},
	{Key: "bus", Title: "On the bus:"},
	{Key: "switches", Title: "Switch models:"},
	{Key: "study", Title: "Traces and experiments:"},
	{Key: "shell", Title: "For the shell:"},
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
	if errors.Is(err, context.Canceled) && ctx.Err() != nil {
		err = errors.New(strings.Replace(err.Error(), context.Canceled.Error(), "interrupted", 1))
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
		kong.ExplicitGroups(groups),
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
