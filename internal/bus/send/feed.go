package send

import (
	"context"
	"errors"
	"fmt"
	"io"
	"time"

	"tailor/internal/bus"
	"tailor/internal/textfile"
	"tailor/internal/trace"
)

// A feed reads a source, and ships it in parcels.
type feed struct {
	*Sender
	packer
	ship func(*parcel) error

	from      string // the source's name for the switch
	addressed bool   // from is known
	mods      int
	malformed []bus.Error // recorded flow-mods that no switch takes
	shipped   int         // the last line
}

func (f *feed) run(ctx context.Context, src Source) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	var tick <-chan time.Time
	if f.Live {
		tick = time.Tick(lull)
	}
	// A live source that never pauses is cut into parcels after a second.
	const longest = int(time.Second / lull)
	readings := read(ctx, src)
	for fresh, ticks := false, 0; err == nil; {
		select {
		case <-ctx.Done():
			err = errors.New("interrupted")
		case <-tick:
			ticks++
			if (!fresh && len(readings) == 0) || ticks%longest == 0 {
				err = f.flush()
			}
			fresh = false
		case r := <-readings:
			if errors.Is(r.err, io.EOF) {
				return f.flush()
			}
			fresh, err = true, r.err
			if err == nil {
				err = f.accept(&r.Event)
			}
		}
	}
	return err
}

func (f *feed) accept(e *trace.Event) error {
	if f.Only != "" && !trace.IsCalled(e.Switch, f.Only) {
		return nil
	}
	if e.Kind == trace.Mod || passesAsItIs(e) { // all else is sent as a barrier
		if f.addressed && e.Switch != f.from {
			return fmt.Errorf("%s speaks to several switches, among them %q and %q: choose one with --only", f.File, f.from, e.Switch)
		}
		f.from, f.addressed = e.Switch, true
	}
	if e.Kind == trace.Mod {
		f.mods++
	}
	if e.Refusal != nil {
		f.malformed = append(f.malformed, bus.Error{Line: e.Line, Code: e.Refusal.Code, Message: e.Refusal.Message})
		return nil
	}
	if err := f.add(e); err != nil {
		return &textfile.Error{File: f.File, Line: e.Line, Err: err}
	}
	if f.size >= readAhead {
		return f.flush()
	}
	return nil
}

func (f *feed) flush() error {
	for _, p := range f.take() {
		if err := f.ship(p); err != nil {
			return err
		}
		f.shipped = max(1, p.line(len(p.lines)))
	}
	return nil
}

// outcome says how far a failed feed came.
func (f *feed) outcome() string {
	if f.shipped == 0 {
		return "nothing was sent"
	}
	return fmt.Sprintf("%s was sent up to line %d", f.File, f.shipped)
}

type reading struct {
	trace.Event
	err error
}

// read reads src in a goroutine, since a read of a pipe cannot be interrupted.
func read(ctx context.Context, src Source) <-chan reading {
	readings := make(chan reading, 256)
	go func() {
		for r := new(reading); r.err == nil; {
			r.err = src.Next(&r.Event)
			select {
			case readings <- *r:
			case <-ctx.Done():
				return
			}
		}
	}()
	return readings
}
