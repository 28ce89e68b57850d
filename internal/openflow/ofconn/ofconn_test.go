package ofconn

import (
	"bytes"
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"math/big"
	"net"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"go.uber.org/goleak"

	"tailor/internal/openflow/ofp"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestParseAddress(t *testing.T) {
	for text, want := range map[string]Address{
		"tcp:sw1:6633":      {Network: "tcp", Target: "sw1:6633"},
		"tcp:sw1":           {Network: "tcp", Target: "sw1:6653"},
		"ssl:[::1]":         {TLS: true, Network: "tcp", Target: "[::1]:6653"},
		"unix:/run/b:0":     {Network: "unix", Target: "/run/b:0"},
		"punix:b":           {Listen: true, Network: "unix", Target: "b"},
		"ptcp:":             {Listen: true, Network: "tcp", Target: "127.0.0.1:6653"},
		"ptcp:7:0.0.0.0":    {Listen: true, Network: "tcp", Target: "0.0.0.0:7"},
		"pssl:7:[::1]":      {Listen: true, TLS: true, Network: "tcp", Target: "[::1]:7"},
		"ptcp:7,dpid=0x2A":  {Listen: true, Network: "tcp", Target: "127.0.0.1:7", DatapathID: 42, HasDatapathID: true},
		"ptcp:7,dpid=01:00": {Listen: true, Network: "tcp", Target: "127.0.0.1:7", DatapathID: 256, HasDatapathID: true},
	} {
		if got, err := ParseAddress(text); err != nil || got != want {
			t.Errorf("%s: got %+v, %v; want %+v", text, got, err, want)
		}
	}
	for text, want := range map[string]string{
		"":                    "write tcp:HOST:PORT",
		"sw1:6653":            "write tcp:HOST:PORT",
		"tcp:":                "write HOST:PORT",
		"tcp:::1:6653":        "brackets",
		"tcp:sw1:70000":       "1 to 65535",
		"ptcp:127.0.0.1:6653": "port comes before",
		"ptcp:6653:sw1":       "not an IP address",
		"unix:":               "path is missing",
		"ptcp:1,dpid=s1":      "hexadecimal",
	} {
		if _, err := ParseAddress(text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", text, err, want)
		}
	}
}

func FuzzParseAddress(f *testing.F) {
	f.Add("tcp:[::1]:1,dpid=1")
	f.Add("pssl:1:10.0.0.1")
	f.Fuzz(func(t *testing.T, text string) {
		if a, err := ParseAddress(text); err == nil && a.Network == "tcp" {
			if _, _, err := net.SplitHostPort(a.Target); err != nil {
				t.Errorf("%q gives the target %q: %v", text, a.Target, err)
			}
		}
	})
}

func open(t *testing.T, address string, config *tls.Config) *Endpoint {
	t.Helper()
	e, err := Open(address, config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(e.Close)
	return e
}

// playSwitch answers the handshake on e's next connection. The channel closes when that ends.
func playSwitch(ctx context.Context, e *Endpoint, id uint64, versions ...ofp.Version) <-chan struct{} {
	ended := make(chan struct{})
	go func() {
		defer close(ended)
		raw, err := e.Connect(ctx)
		if err != nil {
			return
		}
		c, err := Handshake(ctx, raw, versions...)
		if err != nil {
			return
		}
		defer context.AfterFunc(ctx, c.Close)()
		for m, err := c.Read(); err == nil; m, err = c.Read() {
			_ = c.Write(ofp.Features{DatapathID: id}.Encode(c.Version(), m.XID()))
		}
	}()
	return ended
}

func meet(t *testing.T, e *Endpoint) *Conn {
	t.Helper()
	c, err := e.Switch(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Close)
	return c
}

func TestVersions(t *testing.T) {
	for want, offered := range map[ofp.Version][]ofp.Version{
		ofp.V10: {ofp.V10},
		ofp.V13: {ofp.V10, ofp.V13, ofp.V15},
		ofp.V14: {ofp.V14},
	} {
		sw := open(t, "punix:"+filepath.Join(t.TempDir(), "s"), nil)
		playSwitch(t.Context(), sw, 1, offered...)
		playSwitch(t.Context(), sw, 1, offered...)
		if got := meet(t, open(t, sw.Addr(), nil)).Version(); got != want {
			t.Errorf("offered %v, agreed on %v; want %v", offered, got, want)
		}
	}
	sw := open(t, "ptcp:0", nil)
	playSwitch(t.Context(), sw, 1, ofp.V13)
	if _, err := open(t, sw.Addr(), nil).Switch(t.Context(), ofp.V10); err == nil {
		t.Error("agreed without a common version")
	}
}

func TestSwitchThatPredatesVersionBitmaps(t *testing.T) {
	sw := open(t, "ptcp:0", nil)
	go func() {
		for raw, err := sw.Connect(t.Context()); err == nil; raw, err = sw.Connect(t.Context()) {
			in, v := ofp.NewReader(raw), ofp.V12
			_, _ = raw.Write(ofp.Hello(v))
			for m, err := in.Next(); err == nil; m, err = in.Next() {
				switch {
				case m.Type() == ofp.TypeHello:
					v = min(v, m.Version())
				case m.Version() != v:
					_, _ = raw.Write(ofp.Error{Code: ofp.BadVersion, Data: m}.Encode(v, m.XID()))
				default:
					_, _ = raw.Write(ofp.Features{}.Encode(v, m.XID()))
				}
			}
			_ = raw.Close()
		}
	}()
	if got := meet(t, open(t, sw.Addr(), nil)).Version(); got != ofp.V10 {
		t.Errorf("agreed on %v", got)
	}
}

func TestSecondaryMayReadTableFeaturesButNotSetThem(t *testing.T) {
	read := ofp.MultipartRequest(ofp.V13, 1, ofp.MultipartTableFeatures, nil)
	set := ofp.MultipartRequest(ofp.V13, 1, ofp.MultipartTableFeatures, make([]byte, 64))
	var equal, secondary Role
	new(Roles).Request(&secondary, ofp.Role{Role: ofp.RoleSecondary}.Encode(ofp.V13, 1))
	if a, b, c := secondary.Forbids(read), secondary.Forbids(set), equal.Forbids(set); a || !b || c {
		t.Errorf("forbidden: a secondary's read %v, its write %v, an equal's write %v", a, b, c)
	}
}

func TestSwitchesShareAPort(t *testing.T) {
	one := open(t, "ptcp:0,dpid=1", nil)
	_, port, _ := net.SplitHostPort(strings.TrimPrefix(one.Addr(), "tcp:"))
	two := open(t, "ptcp:"+port+",dpid=2", nil)
	if _, err := Open("ptcp:"+port+",dpid=2", nil); err == nil {
		t.Error("two endpoints took one datapath id")
	}
	dial := open(t, one.Addr(), nil)
	silent, err := dial.Connect(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()

	first := playSwitch(t.Context(), dial, 2, ofp.V13)
	playSwitch(t.Context(), dial, 1, ofp.V10)
	if a, b := meet(t, one).DatapathID(), meet(t, two).DatapathID(); a != 1 || b != 2 {
		t.Errorf("met switches %d and %d, want 1 and 2", a, b)
	}

	playSwitch(t.Context(), dial, 2, ofp.V13)
	again := meet(t, two)
	<-first // the new connection has displaced the old

	again.Close()
	playSwitch(t.Context(), dial, 3, ofp.V13)
	if _, err := two.Switch(t.Context()); err == nil || !strings.Contains(err.Error(), "dpid=0x3") {
		t.Errorf("a stranger gave %v", err)
	}
}

func TestEchoesAreAnswered(t *testing.T) {
	near, far := net.Pipe()
	playing := make(chan error)
	go func() {
		c, err := Handshake(t.Context(), far, ofp.V13)
		if err == nil {
			_, err = c.Read()
		}
		playing <- err
	}()
	c, err := Handshake(t.Context(), near, ofp.V13)
	if err != nil {
		t.Fatal(err)
	}
	_ = c.Write(ofp.New(ofp.V13, ofp.TypeEchoRequest, 7, []byte("ping")))
	if m, _ := c.Read(); !bytes.Equal(m, ofp.New(ofp.V13, ofp.TypeEchoReply, 7, []byte("ping"))) {
		t.Errorf("got %v", m)
	}
	c.Close()
	if <-playing == nil {
		t.Error("Read returned the echo")
	}
}

func TestHandshakeEndsWithItsContext(t *testing.T) {
	near, far := net.Pipe()
	defer far.Close()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Handshake(ctx, near, ofp.V13); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

// selfSigned writes a key and a certificate that is its own authority.
func selfSigned(t *testing.T) TLSFiles {
	t.Helper()
	key, _ := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	template := &x509.Certificate{SerialNumber: big.NewInt(1), NotAfter: time.Now().Add(time.Hour)}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	if err != nil {
		t.Fatal(err)
	}
	der, _ := x509.MarshalPKCS8PrivateKey(key)
	path := filepath.Join(t.TempDir(), "both.pem")
	both := append(pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})...)
	if err := os.WriteFile(path, both, 0o600); err != nil {
		t.Fatal(err)
	}
	return TLSFiles{Cert: path, Key: path}
}

func TestTLSIsMutual(t *testing.T) {
	us, sw, stranger := selfSigned(t), selfSigned(t), selfSigned(t)
	trusting := func(f, peer TLSFiles) *tls.Config {
		f.CA = peer.Cert
		config, err := f.Config()
		if err != nil {
			t.Fatal(err)
		}
		return config
	}
	for name, peer := range map[string]TLSFiles{"switch": sw, "stranger": stranger} {
		for _, weListen := range []bool{true, false} {
			var ours, theirs *Endpoint
			if weListen {
				ours = open(t, "pssl:0", trusting(us, sw))
				theirs = open(t, ours.Addr(), trusting(peer, us))
			} else {
				theirs = open(t, "pssl:0", trusting(peer, us))
				ours = open(t, theirs.Addr(), trusting(us, sw))
			}
			playSwitch(t.Context(), theirs, 1, ofp.V13)
			c, err := ours.Switch(t.Context())
			if (err == nil) != (peer == sw) {
				t.Errorf("%s, listening %v: got %v", name, weListen, err)
			}
			if err == nil {
				c.Close()
			}
		}
	}
	if _, err := Open("pssl:0", nil); err == nil {
		t.Error("pssl opened without certificates")
	}
	if _, err := us.Config(); err == nil {
		t.Error("a configuration without an authority was accepted")
	}
}

func TestListensInPlaceOfAStaleSocket(t *testing.T) {
	t.Chdir(t.TempDir())
	other, err := net.ListenUnix("unix", &net.UnixAddr{Name: "socket"})
	if err := errors.Join(err, os.WriteFile("file", nil, 0o600)); err != nil {
		t.Fatal(err)
	}
	for _, address := range []string{"punix:socket", "punix:file"} {
		if _, err := Open(address, nil); err == nil {
			t.Fatalf("%s took a path that is in use", address)
		}
	}
	other.SetUnlinkOnClose(false)
	_ = other.Close()
	e, err := Open("punix:socket", nil)
	if err != nil {
		t.Fatal(err)
	}
	e.Close()
}
