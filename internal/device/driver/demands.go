package driver

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"

	"github.com/nats-io/nats.go"

	"tailor/backends/tcam"
)

// demands are what the protocol asks of a driver. Each starts with an empty chip.
var demands = []struct {
	what    string
	run     func(*checker, context.Context) error
	advised bool
}{
	{"gives back what was written, in order of table and slot", (*checker).writes, false},
	{"writes over a valid slot, and clears valid and free ones", (*checker).overwrites, false},
	{"runs the operations of a request in order", (*checker).orderWithin, false},
	{"runs and answers requests in order", (*checker).orderBetween, false},
	{"takes full requests, and reads from any offset", (*checker).offsets, false},
	{"stops at an operation that fails, and says so", (*checker).failure, false},
	{"ignores keys that it does not know", (*checker).unknownKeys, false},
	{"refuses a version that it does not know", (*checker).laterVersion, true},
	{"shuts out an earlier session and a lower generation", (*checker).sessions, true},
}

func (c *checker) writes(ctx context.Context) error {
	return c.try(ctx, c.write(c.Tables-1, 1), c.write(0, c.Slots-1), c.write(0, 0), c.write(0, 2))
}

func (c *checker) overwrites(ctx context.Context) error {
	if err := c.try(ctx, c.write(0, 0), c.write(0, 1)); err != nil {
		return err
	}
	return c.try(ctx, c.write(0, 0), c.clear(0, 1), c.clear(0, 2))
}

func (c *checker) orderWithin(ctx context.Context) error {
	return c.try(ctx, c.write(0, 0), c.clear(0, 0), c.clear(0, 1), c.write(0, 1), c.write(0, 2), c.write(0, 2))
}

// orderBetween sends a long request and, without waiting, a short one that undoes its last write.
func (c *checker) orderBetween(ctx context.Context) error {
	const longestOp = 512
	for range 8 {
		var long []tcam.Op
		for range max(1, min(maxOps/4, int(c.nc.MaxPayload())/longestOp-1)) {
			long = append(long, c.write(0, 0))
		}
		if err := c.inOrder(ctx, c.header().request(long...), c.header().request(c.clear(0, 0))); err != nil {
			return err
		}
		if err := c.try(ctx); err != nil {
			return err
		}
	}
	return nil
}

// inOrder sends two requests at once, and fails unless the first is answered first.
func (c *checker) inOrder(ctx context.Context, first, second []byte) error {
	ctx, cancel := context.WithTimeout(ctx, c.Timeout)
	defer cancel()
	inbox := c.nc.NewInbox()
	sub, err := c.nc.SubscribeSync(inbox + ".*")
	if err != nil {
		return err
	}
	defer sub.Unsubscribe() //nolint:errcheck // it fails only if the connection is gone
	subject := applySubject(c.Name)
	if err := errors.Join(c.nc.PublishRequest(subject, inbox+".first", first), c.nc.PublishRequest(subject, inbox+".second", second)); err != nil {
		return err
	}
	var last *nats.Msg
	for range 2 {
		last, err = sub.NextMsgWithContext(ctx)
		if err != nil {
			return fmt.Errorf("two requests at once were not both answered: %w", err)
		}
	}
	if last.Subject != inbox+".second" {
		return errors.New("a later request was answered first: handle them one at a time")
	}
	return nil
}

func (c *checker) offsets(ctx context.Context) error {
	var ops []tcam.Op
	for table := range c.Tables {
		for _, slot := range rand.Perm(c.Slots)[:min(c.Slots*3/4, 8*maxOps)] {
			ops = append(ops, c.write(table, slot))
		}
	}
	if err := c.try(ctx, ops...); err != nil {
		return err
	}
	want := c.wanted()
	for _, offset := range []int{1, len(want) / 2, len(want) - 1, len(want), len(want) + 7} {
		page, err := c.page(ctx, offset)
		if err != nil {
			return fmt.Errorf("at offset %d: %w", offset, err)
		}
		rest := want[min(offset, len(want)):]
		given := min(max(len(page.Entries), 1), len(rest))
		if err := compare(page.Entries, rest[:given]); err != nil {
			return fmt.Errorf("at offset %d: %w", offset, err)
		}
		if page.More != (given < len(rest)) {
			return fmt.Errorf("at offset %d: \"more\" is %t with %d entries left", offset, page.More, len(rest)-given)
		}
	}
	return nil
}

func (c *checker) failure(ctx context.Context) error {
	good, bad, after := c.write(0, 0), c.clear(0, 3), c.write(0, 1)
	c.clear(0, 1) // it must not be written
	request := bytes.Replace(c.header().request(good, bad, after), []byte(`"clear"`), []byte(`"unknown"`), 1)
	reply, err := c.apply(ctx, request)
	if err != nil {
		return err
	}
	if reply.Done != 1 || reply.Error == "" {
		return fmt.Errorf("the second operation was of an unknown kind, and the reply has \"done\" %d and \"error\" %.200q", reply.Done, reply.Error)
	}
	return c.try(ctx)
}

func (c *checker) unknownKeys(ctx context.Context) error {
	const unknown = `"unknown":{"key":[1]},`
	op := c.write(0, 0)
	request := c.header().request(op)
	for _, key := range []string{`"ops":`, `"slot":`} {
		request = bytes.Replace(request, []byte(key), []byte(unknown+key), 1)
	}
	if _, err := c.send(ctx, request, []tcam.Op{op}); err != nil {
		return err
	}
	var page readReply
	request = []byte(`{"version":1,` + unknown + `"offset":0}`)
	if _, err := c.ask(ctx, readSubject(c.Name), request, request, &page); err != nil {
		return err
	}
	return compare(page.Entries, c.wanted())
}

// refuses fails unless the driver turns down a write under the given header.
func (c *checker) refuses(ctx context.Context, h applyHeader, what string) error {
	op := c.write(0, 0)
	c.clear(0, 0)
	reply, err := c.apply(ctx, h.request(op))
	if err != nil {
		return err
	}
	if reply.Done != 0 || reply.Error == "" {
		return fmt.Errorf("it took a write %s", what)
	}
	return c.try(ctx)
}

func (c *checker) laterVersion(ctx context.Context) error {
	h := c.header()
	h.Version = 1000
	return c.refuses(ctx, h, "of version 1000")
}

func (c *checker) sessions(ctx context.Context) error {
	if !c.fenced {
		return errors.New(`its reply to "open" does not name the session, so only tailor's lease keeps a former owner out`)
	}
	former := c.header()
	c.session += "2"
	c.generation++
	if err := c.open(ctx, c.generation); err != nil {
		return err
	}
	if err := c.refuses(ctx, former, "from a session that a later one had replaced"); err != nil {
		return err
	}
	reopen := former
	reopen.Open, reopen.Generation = true, c.generation-1
	if _, err := c.apply(ctx, reopen.request()); err != nil {
		return err
	}
	if err := c.refuses(ctx, former, "from a session that was opened with a lower generation"); err != nil {
		return err
	}
	return c.try(ctx, c.write(0, 0))
}
