package bus

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nkeys"

	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

// The address is only checked here, and never bound.
func TestOnlyLoopbackGoesWithoutAuthentication(t *testing.T) {
	for listen, open := range map[string]bool{"": true, ":0": true, "0": true, "127.0.0.1:0": true, "[::1]:0": true, "0.0.0.0:0": false, "[::]:0": false} {
		o, opts := ServerOptions{Listen: listen}, new(server.Options)
		if err := o.bind(opts, false); (err == nil) != open || (open && !net.ParseIP(opts.Host).IsLoopback()) {
			t.Errorf("%q without authentication: host %q, %v", listen, opts.Host, err)
		}
		must.Do(o.bind(opts, true))
	}
	if login := must.Get(ServerOptions{Auth: testenv.WriteFile(t, "authorization { timeout: 2 }")}.secure(new(server.Options))); login != nil {
		t.Error("a file without users counts as authentication")
	}
}

func TestTokenAndSecrecy(t *testing.T) {
	token := testenv.WriteFile(t, "sesame\n")
	s := embed(t, ServerOptions{TokenFile: token})
	must.Get(s.Connect()).Close()
	must.Get(Dial(Options{URL: s.URL(), TokenFile: token})).Close()
	host := strings.TrimPrefix(s.URL(), "nats://")
	for _, url := range []string{host, "nats://hunter2@" + host, "nats://me:hunter2@" + host, "nats://me:hunter2%@" + host, "nats://me:hunter2/x@" + host} {
		if _, err := Dial(Options{URL: url}); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", url, err)
		}
	}
	_, err := Embed(ServerOptions{Listen: "127.0.0.1:0", Auth: testenv.WriteFile(t, "authorization { token: $hunter2 }")})
	if err == nil || strings.Contains(err.Error(), "hunter2") {
		t.Errorf("a broken file: %v", err)
	}
}

func TestNKeyOverMutualTLS(t *testing.T) {
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	template := &x509.Certificate{IsCA: true, BasicConstraintsValid: true, NotAfter: time.Now().Add(time.Hour), IPAddresses: []net.IP{{127, 0, 0, 1}}}
	file := func(kind string, der []byte) string {
		return testenv.WriteFile(t, string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der})))
	}
	cert := file("CERTIFICATE", must.Get(x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)))
	key, user := file("PRIVATE KEY", must.Get(x509.MarshalPKCS8PrivateKey(private))), must.Get(nkeys.CreateUser())
	s := embed(t, ServerOptions{Auth: testenv.WriteFile(t, fmt.Sprintf(
		"tls {cert_file: %q, key_file: %q, ca_file: %[1]q, verify: true, timeout: 30}\nauthorization {timeout: 30, users: [{nkey: %[3]s}]}",
		cert, key, must.Get(user.PublicKey())))})
	must.Get(s.Connect()).Close()

	all := Options{URL: s.URL(), NKey: testenv.WriteFile(t, string(must.Get(user.Seed()))), CA: cert, Cert: cert, Key: key}
	must.Get(Dial(all)).Close()
	noKey, noCert := all, all
	noKey.NKey, noCert.Cert, noCert.Key = "", "", ""
	for _, o := range []Options{noKey, noCert} {
		if c, err := Dial(o); err == nil {
			c.Close()
			t.Errorf("%+v is let in", o)
		}
	}
}

func TestTheManualsPermissionsConfineAController(t *testing.T) {
	_, block, _ := strings.Cut(string(must.Get(os.ReadFile(testenv.Root()+"/docs/reference/serve.md"))), "```conf")
	block, _, _ = strings.Cut(block, "```")
	t.Setenv("S1_PASSWORD", "sesame")
	ctx, b := testContext(t), embed(t, ServerOptions{Auth: testenv.WriteFile(t, block)})
	own := must.Get(b.Connect())
	defer own.Close()
	s := must.Get(own.OpenStore(ctx, StoreOptions{Queue: MinQueue, Lease: time.Minute}, []string{"s1", "s2"}))
	defer must.Get(s.Answer("s1", Answers{Status: func() Status { return Status{Connection: Connected} }, Dump: func() (Dump, error) { return Dump{}, nil }}))()

	c := must.Get(Dial(Options{URL: strings.Replace(b.URL(), "//", "//s1-controller:sesame@", 1), Inbox: "_INBOX_s1"}))
	defer c.Close()
	must.Get(c.Dump(ctx, "s1"))
	must.Get(c.Publish(ctx, "s1", Message{}))
	must.Do(must.Get(s.OpenLog(ctx, "s1", 1)).Commit(ctx, results(1, 1), func(err error) { t.Error(err) }))
	w := must.Get(c.WatchResults("s1"))
	defer w.Close()
	must.Get(w.Result(ctx, 1))

	brief, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
	defer cancel()
	if _, err := c.Publish(brief, "s2", Message{}); err == nil || must.Get(s.OpenLog(ctx, "s2", 1)).Queued != 0 {
		t.Errorf("a publish to another switch: %v", err)
	}
	if _, err := c.WatchResults("s2"); err == nil || !strings.Contains(err.Error(), "ermission") {
		t.Errorf("watching another switch: %v", err)
	}
}
