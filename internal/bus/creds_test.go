package bus

import (
	"context"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/jwt/v2"
	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"

	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

// operated starts a server that trusts an operator, and returns a function that
// issues credentials for its one account.
func operated(t *testing.T) (_ *server.Server, issue func(expires int64) []byte) {
	operator, account := must.Get(nkeys.CreateOperator()), must.Get(nkeys.CreateAccount())
	accounts, id := new(server.MemAccResolver), must.Get(account.PublicKey())
	must.Do(accounts.Store(id, must.Get(jwt.NewAccountClaims(id).Encode(operator))))
	s := must.Get(server.NewServer(&server.Options{
		Host: "127.0.0.1", Port: server.RANDOM_PORT, NoSigs: true, AuthTimeout: 30,
		TrustedKeys: []string{must.Get(operator.PublicKey())}, AccountResolver: accounts,
	}))
	s.Start()
	t.Cleanup(func() { s.Shutdown(); s.WaitForShutdown() })
	if !s.ReadyForConnections(time.Minute) {
		t.Fatal("NATS does not start")
	}
	return s, func(expires int64) []byte {
		user := must.Get(nkeys.CreateUser())
		claims := jwt.NewUserClaims(must.Get(user.PublicKey()))
		claims.Expires = expires
		return must.Get(jwt.FormatUserConfig(must.Get(claims.Encode(account)), must.Get(user.Seed())))
	}
}

func TestRenewedCredentialsArePickedUp(t *testing.T) {
	s, issue := operated(t)
	o := Options{URL: s.ClientURL(), Creds: testenv.WriteFile(t, string(issue(0)))}
	c := must.Get(Dial(o))
	defer c.Close()

	must.Do(os.WriteFile(o.Creds, issue(1), 0o600))
	if _, err := Dial(o); err == nil || !strings.Contains(err.Error(), "uthoriz") {
		t.Errorf("expired credentials: %v", err)
	}
	attempts := func() uint64 { return must.Get(s.Varz(nil)).TotalConnections }
	before := attempts()
	must.Do(c.nc.ForceReconnect())
	testenv.Eventually(t, "the client was refused several times", func() bool { return attempts() > before+3 || c.nc.IsClosed() })

	must.Do(os.WriteFile(o.Creds, issue(0), 0o600))
	testenv.Eventually(t, "the client is back", func() bool { return c.nc.IsConnected() || c.nc.IsClosed() })
	if c.nc.IsClosed() {
		t.Errorf("the client has given up: %v", c.nc.LastError())
	}
}

func TestWorkEndsWithTheConnection(t *testing.T) {
	c := must.Get(Dial(Options{URL: embed(t, ServerOptions{}).URL()}))
	defer c.Close()
	err := c.While(testContext(t), func(ctx context.Context) {
		must.Do(c.nc.Publish(strings.Repeat("x", 2*server.MAX_CONTROL_LINE_SIZE), nil))
		<-ctx.Done()
	})
	if err == nil || !strings.Contains(err.Error(), "control line") {
		t.Errorf("got %v", err)
	}
}
