package main

import (
	"cmp"
	"context"
	"errors"
	"os"
	"os/signal"
	"runtime/debug"
	"sync"
	"syscall"
	"time"

	"github.com/rs/zerolog"
	"golang.org/x/term"

	"tailor/internal/serve"
)

const manySwitches = 200

type serveCmd struct {
	Switch []string     `sep:"none" placeholder:"NAME=ADDRESS" help:"A switch to serve. ADDRESS is tcam, driver, tc:DEVICE, sonic,table=NAME, or as in Open vSwitch: tcp:, ssl:, unix:, ptcp:, pssl:. Repeat for more."`
	File   string       `name:"config" env:"TAILOR_CONFIG" placeholder:"FILE" help:"A YAML file of settings; flags and environment override it."`
	Flags  serve.Config `embed:""`
}

func (*serveCmd) Help() string {
	return `Without --nats the bus is embedded. A TCAM's tables have 131072 slots unless the
profile or --capacity says otherwise. SIGTERM finishes what is queued and then stops.
SIGHUP reloads the configuration.

Examples:

    tailor serve --accept ptcp:6654:192.0.2.1 --allow 192.0.2.0/24 --controller tcp:192.0.2.10:6653
    tailor serve --observe --renumber --switch s1=ptcp:6654 --controller tcp:192.0.2.10:6653
    tailor serve --data ./data --switch lab=tcam --switch edge=tcp:127.0.0.1:6653`
}

func (c *serveCmd) Run(ctx context.Context) (err error) {
	hangups := make(chan os.Signal, 1)
	signal.Notify(hangups, syscall.SIGHUP)
	defer signal.Stop(hangups)
	for _, spec := range c.Switch {
		if err := c.Flags.AddSwitch(spec); err != nil {
			return err
		}
	}
	config, err := c.config()
	if err != nil {
		return err
	}
	if len(config.Switches) >= manySwitches && os.Getenv("GOGC") == "" {
		// Most of such a heap is buffers without pointers, which are cheap to
		// collect, and the default would let it double.
		debug.SetGCPercent(20)
	}
	level, _ := zerolog.ParseLevel(cmp.Or(config.LogLevel, "info")) // Open reports a mistake
	log := newLogger().Level(level)
	server, err := serve.Open(ctx, config, log)
	if errors.Is(err, context.Canceled) {
		return nil // told to stop before it had begun
	} else if err != nil {
		return err
	}
	defer server.Close()
	ctx, stop := context.WithCancel(ctx)
	var reloading sync.WaitGroup
	defer reloading.Wait()
	defer stop()
	reloading.Go(func() { c.reloadOn(ctx, hangups, server, log) })
	return server.Run(ctx)
}

// config returns the flags over the file, as it is now.
func (c *serveCmd) config() (serve.Config, error) {
	if c.File == "" {
		return c.Flags.Over(serve.Config{}), nil
	}
	file, err := serve.LoadConfig(c.File)
	return c.Flags.Over(file), err
}

func (c *serveCmd) reloadOn(ctx context.Context, signals <-chan os.Signal, server *serve.Server, log zerolog.Logger) {
	for {
		select {
		case <-signals:
		case <-ctx.Done():
			return
		}
		config, err := c.config()
		if err == nil {
			err = server.Reload(ctx, config)
		}
		if err != nil {
			log.Error().Err(err).Msg("the configuration is not reloaded, and nothing has changed")
		}
	}
}

// newLogger logs to standard error: for people on a terminal, and else as JSON Lines.
func newLogger() zerolog.Logger {
	log := zerolog.New(zerolog.SyncWriter(os.Stderr)).With().Timestamp().Logger()
	if term.IsTerminal(int(os.Stderr.Fd())) {
		return log.Output(zerolog.ConsoleWriter{Out: os.Stderr, TimeFormat: time.TimeOnly})
	}
	return log
}
