package bus

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"

	"tailor/internal/wait"
)

// DefaultAddress is where the embedded server listens and clients look for it.
const DefaultAddress = "127.0.0.1:4222"

const (
	// requestTimeout bounds one attempt at a request.
	requestTimeout = 5 * time.Second
	// retryPause separates attempts.
	retryPause = 100 * time.Millisecond
	// startup is how long Dial waits for a server that was started just before.
	startup = 2 * time.Second
)

var errNoServer = errors.New("no NATS server answers")

// Options say how to reach NATS. Secrets are named by file, which keeps them
// out of process listings. The tags make them flags of every bus command.
type Options struct {
	URL       string `yaml:"url" name:"nats" env:"TAILOR_NATS" placeholder:"URL" help:"NATS server, or several with commas between (clients default to nats://127.0.0.1:4222)."`
	Creds     string `yaml:"creds" name:"nats-creds" env:"TAILOR_NATS_CREDS" placeholder:"FILE" help:"NATS credentials file."`
	NKey      string `yaml:"nkey" name:"nats-nkey" env:"TAILOR_NATS_NKEY" placeholder:"FILE" help:"File holding an nkey seed."`
	TokenFile string `yaml:"token_file" name:"nats-token-file" env:"TAILOR_NATS_TOKEN_FILE" placeholder:"FILE" help:"File holding a NATS token."`
	CA        string `yaml:"ca" name:"nats-ca" env:"TAILOR_NATS_CA" placeholder:"FILE" help:"Authority that signed the NATS server's certificate."`
	Cert      string `yaml:"cert" name:"nats-cert" env:"TAILOR_NATS_CERT" placeholder:"FILE" help:"Certificate to present to NATS."`
	Key       string `yaml:"key" name:"nats-key" env:"TAILOR_NATS_KEY" placeholder:"FILE" help:"Private key of --nats-cert."`
	Inbox     string `yaml:"inbox" name:"nats-inbox" env:"TAILOR_NATS_INBOX" placeholder:"PREFIX" help:"Prefix of reply subjects, for a user who may not subscribe to _INBOX.>."`
}

// Conn is a connection to the bus. It reconnects for as long as it is open,
// and is safe for concurrent use.
type Conn struct {
	nc *nats.Conn
	js jetstream.JetStream
}

// Dial connects to NATS. Its errors hold no secret.
func Dial(o Options) (*Conn, error) {
	if o.URL == "" {
		o.URL = "nats://" + DefaultAddress
	}
	shown, err := redact(o.URL)
	if err != nil {
		return nil, err
	}
	opts, err := o.natsOptions()
	if err != nil {
		return nil, err
	}
	c, err := connect(o.URL, opts...)
	for start := time.Now(); errors.Is(err, nats.ErrNoServers) && time.Since(start) < startup; {
		time.Sleep(retryPause)
		c, err = connect(o.URL, opts...)
	}
	if errors.Is(err, nats.ErrNoServers) {
		return nil, fmt.Errorf(`%w at %s: start "tailor serve", or name the server with --nats`, errNoServer, shown)
	}
	if err != nil {
		return nil, fmt.Errorf("connect to NATS at %s: %w", shown, err)
	}
	return c, nil
}

// Await is Dial for a daemon, which may start before NATS does. If it has to
// wait, it calls waiting once with the reason.
func Await(ctx context.Context, o Options, waiting func(error)) (*Conn, error) {
	for first := true; ctx.Err() == nil; first = false {
		c, err := Dial(o)
		if !errors.Is(err, errNoServer) {
			return c, err
		}
		if first {
			waiting(err)
		}
	}
	return nil, ctx.Err()
}

func (o Options) natsOptions() ([]nats.Option, error) {
	var opts []nats.Option
	if o.Creds != "" {
		opts = append(opts, nats.UserCredentials(o.Creds))
	}
	if o.NKey != "" {
		opt, err := nats.NkeyOptionFromSeed(o.NKey)
		if err != nil {
			return nil, fmt.Errorf("nkey seed %s: %w", o.NKey, err)
		}
		opts = append(opts, opt)
	}
	if o.TokenFile != "" {
		token, err := readToken(o.TokenFile)
		if err != nil {
			return nil, err
		}
		opts = append(opts, nats.Token(token))
	}
	if o.CA != "" {
		opts = append(opts, nats.RootCAs(o.CA))
	}
	if (o.Cert == "") != (o.Key == "") {
		return nil, errors.New("--nats-cert and --nats-key go together: give both")
	}
	if o.Cert != "" {
		opts = append(opts, nats.ClientCert(o.Cert, o.Key))
	}
	if o.Inbox != "" {
		opts = append(opts, nats.CustomInboxPrefix(o.Inbox))
	}
	return opts, nil
}

func readToken(file string) (string, error) {
	data, err := os.ReadFile(file)
	if err != nil {
		return "", fmt.Errorf("read the NATS token: %w", err)
	}
	token := strings.TrimSpace(string(data))
	if token == "" {
		return "", fmt.Errorf("%s is empty: put the NATS token in it", file)
	}
	return token, nil
}

// redact returns a list of URLs without users, passwords and tokens. The
// errors of net/url quote their input, so none is passed on.
func redact(urls string) (string, error) {
	var shown []string
	for s := range strings.SplitSeq(urls, ",") {
		if !strings.Contains(s, "://") {
			s = "nats://" + strings.TrimSpace(s)
		}
		u, err := url.Parse(strings.TrimSpace(s))
		if err != nil || u.Host == "" || (strings.Contains(s, "@") && u.User == nil) {
			return "", errors.New("the NATS URL is malformed: write nats://[USER:PASSWORD@]HOST:PORT, and percent-encode punctuation in the password")
		}
		shown = append(shown, u.Scheme+"://"+u.Host)
	}
	return strings.Join(shown, ","), nil
}

func connect(urls string, opts ...nats.Option) (*Conn, error) {
	nc, err := nats.Connect(urls, append(opts,
		nats.Name("tailor"),
		nats.Timeout(requestTimeout),
		nats.MaxReconnects(-1),
		nats.ReconnectWait(retryPause),
		// Credentials expire, and their file is read again at each attempt.
		nats.IgnoreAuthErrorAbort(),
		nats.PingInterval(5*time.Second),
		// A write held back during an outage could arrive after its retry.
		nats.ReconnectBufSize(-1),
		nats.NoCallbacksAfterClientClose(),
		// Each operation reports its own failure; the default handler prints.
		nats.ErrorHandler(func(*nats.Conn, *nats.Subscription, error) {}),
	)...)
	if err != nil {
		return nil, err
	}
	js, err := jetstream.New(nc,
		jetstream.WithDefaultTimeout(requestTimeout),
		jetstream.WithPublishAsyncTimeout(requestTimeout),
		jetstream.WithPublishAsyncMaxPending(1<<20))
	if err != nil {
		nc.Close()
		return nil, err
	}
	return &Conn{nc: nc, js: js}, nil
}

// NATS returns the underlying connection, for subjects that need no stream.
func (c *Conn) NATS() *nats.Conn { return c.nc }

func (c *Conn) inProcess() bool { return c.nc.Opts.InProcessServer != nil }

// While runs a daemon's work, and ends its context early if the client gives the
// connection up, as it does at any error of the server that it does not know.
func (c *Conn) While(ctx context.Context, work func(context.Context)) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	c.nc.SetClosedHandler(func(*nats.Conn) { cancel() })
	if !c.nc.IsClosed() {
		work(ctx)
	}
	if c.nc.IsClosed() {
		return fmt.Errorf("NATS has ended the connection for good: %w", cmp.Or(c.nc.LastError(), nats.ErrConnectionClosed))
	}
	return nil
}

// Close ends the connection and its subscriptions.
func (c *Conn) Close() {
	c.js.CleanupPublisher()
	c.nc.Close()
}

// MaxData is the most data that fits in one message beside tailor's headers.
func (c *Conn) MaxData() int { return MaxData(c.nc) }

// MaxData is [Conn.MaxData] for a plain connection.
func MaxData(nc *nats.Conn) int { return int(min(nc.MaxPayload(), 1<<20)) * 15 / 16 }

// stream looks a stream up. A request made during an election may never be
// answered, so it must not wait for as long as ctx allows.
func (c *Conn) stream(ctx context.Context, name string) (jetstream.Stream, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	return c.js.Stream(ctx, name)
}

// checkHas fails if a stream is found to end before a message that it once had. Waiting would not mend that.
func (c *Conn) checkHas(ctx context.Context, name string, seq uint64) error {
	ctx, cancel := context.WithTimeout(ctx, time.Second)
	defer cancel()
	stream, err := c.stream(ctx, name)
	if err == nil && stream.CachedInfo().State.LastSeq < seq {
		return fmt.Errorf("stream %s has lost message %d: its server must sync each message, and only tailor may delete it", name, seq)
	}
	return nil
}

// denied returns the server's complaint if it has refused us subject. NATS
// reports that out of band, and the request itself only times out.
func (c *Conn) denied(subject string) error {
	err := c.nc.LastError()
	if errors.Is(err, nats.ErrPermissionViolation) &&
		(strings.Contains(err.Error(), `"`+subject+`"`) || strings.Contains(err.Error(), "Subscription")) {
		return err
	}
	return nil
}

// pause waits between two attempts, and reports whether ctx allows another.
func pause(ctx context.Context) bool { return wait.For(ctx, retryPause) }

// hasCode reports whether err is JetStream's error of that code.
func hasCode(err error, code jetstream.ErrorCode) bool {
	api, ok := errors.AsType[*jetstream.APIError](err)
	return ok && api.ErrorCode == code
}
