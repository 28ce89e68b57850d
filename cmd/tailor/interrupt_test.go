package main

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"testing"
	"testing/synctest"
	"time"

	"tailor/internal/bus"
	"tailor/internal/must"
)

func TestAComputationThatIgnoresTheInterruptIsAbandoned(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		start, never := time.Now(), make(chan error)
		defer close(never)
		err := interruptibly(ctx, func() error { return <-never })
		if late := time.Since(start) - time.Minute; !errors.Is(err, context.DeadlineExceeded) || late >= time.Second {
			t.Errorf("got %v, %v after the interrupt", err, late)
		}
	})
}

func TestAnInterruptEndsTheWaitForStandardInput(t *testing.T) {
	server := must.Get(bus.Embed(bus.ServerOptions{Listen: "127.0.0.1:0"}))
	defer server.Close()
	for _, args := range [][]string{{"send", "s1", "-", "--nats", server.URL()}, {"profile", "--from", "-"}} {
		command := exec.CommandContext(t.Context(), "tailor", args...)
		silent := must.Get(command.StdinPipe())
		must.Do(command.Start())
		time.Sleep(time.Second) // so that it is reading
		if err := command.Process.Signal(os.Interrupt); err != nil {
			t.Skip("this system cannot interrupt a process:", err)
		}
		stuck := time.AfterFunc(time.Minute, func() { _ = silent.Close() })
		if err := command.Wait(); !stuck.Stop() || err == nil {
			t.Errorf("%s ended only with its input, or without an error: %v", args[0], err)
		}
	}
}
