package main

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"time"

	"tailor/internal/trace"

	"github.com/schollz/progressbar/v3"
	"golang.org/x/term"
)

func printJSON[T any](v T) error {
	out := json.NewEncoder(os.Stdout)
	out.SetIndent("", "  ")
	return out.Encode(v)
}

func warn(warnings []string) {
	for _, w := range warnings {
		fmt.Fprintln(os.Stderr, "tailor: warning:", w)
	}
}

// tell says how a trace was read.
func tell(summary string, warnings []string) {
	warn(warnings)
	if summary != "" {
		fmt.Fprintln(os.Stderr, "tailor:", summary)
	}
}

// hintAtSkipping adds the way around a line that cannot be read.
func hintAtSkipping(err error) error {
	if _, ok := errors.AsType[*trace.BadEntry](err); ok {
		return fmt.Errorf("%w\n(--skip-bad-lines goes on without such lines)", err)
	}
	return err
}

// outputs are files that are written together. The first error sticks.
type outputs struct {
	files []*os.File
	err   error
}

// create returns a new file, standard output for "-", or nil if path is empty.
func (o *outputs) create(path string) io.Writer {
	if path == "" || o.err != nil {
		return nil
	} else if path == "-" {
		return os.Stdout
	}
	f, err := os.Create(path)
	o.err = err
	if err != nil {
		return nil
	}
	o.files = append(o.files, f)
	return f
}

func (o *outputs) close() error {
	for _, f := range o.files {
		o.err = errors.Join(o.err, f.Close())
	}
	return o.err
}

func writeFile(path string, write func(io.Writer) error) error {
	var o outputs
	if w := o.create(path); w != nil {
		o.err = write(w)
	}
	return o.close()
}

// distinctFiles refuses outputs that would destroy an input or one another.
// Those written last may replace an input, which has been read by then.
func distinctFiles(inputs, outputs []string, last ...string) error {
	for i, out := range slices.Concat(outputs, last) {
		others := slices.Concat(outputs, last)[:i]
		if i < len(outputs) {
			others = append(others, inputs...)
		}
		if slices.ContainsFunc(others, func(other string) bool { return sameFile(out, other) }) {
			return fmt.Errorf("%s is named twice, and writing it would destroy the other; choose another name", out)
		}
	}
	return nil
}

func sameFile(a, b string) bool {
	if a == "" || a == "-" {
		return false
	}
	x, errX := os.Stat(a)
	y, errY := os.Stat(b)
	if errX != nil || errY != nil {
		return filepath.Clean(a) == filepath.Clean(b)
	}
	return x.Mode().IsRegular() && os.SameFile(x, y)
}

// progress is a bar of mods on standard error, if that is a terminal.
type progress struct{ bar *progressbar.ProgressBar }

// newProgress returns a bar for the given total, or a counter if that is zero.
func newProgress(total int) progress {
	if !term.IsTerminal(int(os.Stderr.Fd())) {
		return progress{}
	}
	if total == 0 {
		total = -1
	}
	return progress{progressbar.NewOptions(total, progressbar.OptionSetWriter(os.Stderr), progressbar.OptionShowCount(),
		progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish())}
}

// start names the present work, and returns the function that advances the bar.
func (p progress) start(what string) func(n int) {
	if p.bar == nil {
		return nil
	}
	p.bar.Describe(what)
	return func(n int) { _ = p.bar.Add(n) }
}

func (p progress) close() {
	if p.bar != nil {
		_ = p.bar.Finish()
	}
}
