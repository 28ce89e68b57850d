// Package front lets an OpenFlow client talk to a device that has no OpenFlow connection of its own.
// The profiler measures tc through it.
package front

import (
	"context"

	"tailor/backends"
	"tailor/internal/device"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
)

// Serve answers one client after another at a listening endpoint, until ctx ends or the device fails.
func Serve(ctx context.Context, at *ofconn.Endpoint, d device.Device) error {
	for {
		raw, err := at.Connect(ctx)
		if err != nil {
			return err
		}
		conn, err := ofconn.Handshake(ctx, raw, d.Info().Versions...)
		if err != nil {
			continue
		}
		stop := context.AfterFunc(ctx, conn.Close)
		c := &client{conn: conn, device: d}
		d.Listen(func(_ device.Channel, m ofp.Message) { c.send(m) })
		err = c.serve(ctx)
		stop()
		conn.Close()
		if err != nil {
			return err
		}
	}
}

// maxWaiting bounds the mods that are applied together.
const maxWaiting = 1024

type client struct {
	conn    *ofconn.Conn
	device  device.Device
	decoder ofp.Decoder

	requests []ofp.Message // of the steps
	steps    []backends.Step
}

// serve returns nil when the client hangs up.
func (c *client) serve(ctx context.Context) error {
	for {
		m, err := c.conn.Read()
		if err != nil {
			return c.flush(ctx)
		}
		if c.gather(m) {
			continue
		}
		if err := c.flush(ctx); err != nil {
			return err
		}
		switch {
		case c.gather(m):
		case m.Type() == ofp.TypeBarrierRequest:
			c.send(m.Reply(ofp.TypeBarrierReply, nil))
		default:
			if err := c.device.Forward(ctx, nil, m, c.send); err != nil {
				return err
			}
		}
	}
}

// gather reports whether m is a flow-mod that now waits for a flush.
func (c *client) gather(m ofp.Message) bool {
	if m.Type() != ofp.TypeFlowMod || len(c.steps) == maxWaiting {
		return false
	}
	mod, err := c.decoder.FlowMod(m)
	if err == nil {
		c.requests, c.steps = append(c.requests, m), append(c.steps, backends.Step{Mod: &mod})
	}
	return err == nil
}

func (c *client) flush(ctx context.Context) error {
	if len(c.steps) == 0 {
		return nil
	}
	rejected, err := c.device.Apply(ctx, c.steps)
	for _, r := range rejected {
		c.send(c.requests[r.Step].Refuse(ofp.CodeOf(r.Err)))
	}
	c.requests, c.steps = nil, nil
	return err
}

func (c *client) send(m ofp.Message) { _ = c.conn.Write(m) } // Read meets the same error
