package serve

import (
	"cmp"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/rs/zerolog"

	"tailor/internal/bus"
	"tailor/internal/device/model"
	"tailor/internal/must"
)

func TestDefaultQueuesFitASmallServer(t *testing.T) {
	ns := must.Get(server.NewServer(&server.Options{
		Host: "127.0.0.1", Port: server.RANDOM_PORT, NoSigs: true,
		JetStream: true, StoreDir: t.TempDir(), JetStreamMaxStore: 256 << 20, JetStreamMaxMemory: 1 << 20,
	}))
	ns.Start()
	t.Cleanup(func() { ns.Shutdown(); ns.WaitForShutdown() })
	if !ns.ReadyForConnections(time.Minute) {
		t.Fatal("NATS did not start")
	}
	r := dial(t, ns.ClientURL())
	c := Config{NATS: bus.Options{URL: r.url}, QueueMB: 64, Lease: time.Minute, Switches: map[string]Switch{}}
	for n := range 14 { // with the dead letters, 17 MiB each just fits
		c.Switches[fmt.Sprint("s", n)] = Switch{Address: model.Address}
	}
	if _, err := Open(r.ctx, c, zerolog.Nop()); !errors.Is(err, bus.ErrNoRoom) {
		t.Errorf("with a size that was given and does not fit: %v", err)
	}
	for _, size := range []int{0, 17, 17} {
		c.QueueMB = size
		s := start(t, c)
		if want := cmp.Or(size, 16); s.config.QueueMB != want {
			t.Errorf("the queues take %d MiB, want %d", s.config.QueueMB, want)
		}
		seq := r.publish(rule(size))
		eventually(t, "the mod is applied", func() bool { return r.status().Position == seq })
		s.stop()
	}
}
