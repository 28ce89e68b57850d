package bus

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"sync/atomic"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/rs/zerolog"
)

// ServerOptions configure the embedded NATS server.
type ServerOptions struct {
	Listen    string // HOST:PORT; no host means loopback, and port 0 any free one
	Data      string // the store; if empty, a temporary directory that Close removes
	TokenFile string // holds a token that clients must present
	Auth      string // a nats-server file, read for its authorization and tls blocks
	Log       zerolog.Logger
	// Hold keeps other processes out until [Server.Listen], so that none
	// publishes before the queues exist.
	Hold bool
}

// ErrInUse means that a running serve has locked the data directory.
var ErrInUse = errors.New("another tailor serve is using")

// Server is a NATS server in this process. It syncs each message to disk
// before it acknowledges it, and starts afresh after its disk has failed.
type Server struct {
	opts      *server.Options
	log       zerolog.Logger
	login     nats.Option
	lock      *os.File
	temporary string

	ns        atomic.Pointer[server.Server]
	listening atomic.Bool
	fatal     chan error
	disk      diskWatch
}

// Embed starts a server.
func Embed(o ServerOptions) (_ *Server, err error) {
	opts := &server.Options{
		JetStream: true, SyncAlways: true, NoSigs: true, DontListen: true,
		// Each queue has its own bound. Their sum may exceed the disk, since
		// a served queue stays almost empty.
		JetStreamMaxStore: 1 << 60, JetStreamMaxMemory: 1 << 30,
		// One connection carries the traffic of every switch.
		MaxPending: 1 << 30, WriteDeadline: time.Minute,
	}
	s := &Server{opts: opts, log: o.Log, fatal: make(chan error, 1)}
	if s.login, err = o.secure(opts); err != nil {
		return nil, err
	}
	if err := o.bind(opts, s.login != nil); err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			s.Close()
		}
	}()
	if opts.StoreDir, err = s.openStore(o.Data); err != nil {
		return nil, err
	}
	if err := s.start(); err != nil {
		return nil, err
	}
	s.watchDisk()
	if !o.Hold {
		err = s.Listen()
	}
	return s, err
}

func (s *Server) start() error {
	ns, err := server.NewServer(s.opts.Clone())
	if err != nil {
		return fmt.Errorf("embedded NATS server: %w", err)
	}
	ns.SetLogger(serverLog{s}, false, false)
	ns.Start()
	s.ns.Store(ns)
	return s.failure("--data")
}

func (s *Server) stop() {
	if ns := s.ns.Load(); ns != nil {
		ns.Shutdown()
		ns.WaitForShutdown()
	}
}

// Listen starts to accept other processes.
func (s *Server) Listen() error {
	ns := s.ns.Load()
	ns.AcceptLoop(make(chan struct{})) // it only binds; the loop is a goroutine
	if err := s.failure("--listen, or join that server with --nats"); err != nil {
		return err
	}
	s.opts.Port = ns.Addr().(*net.TCPAddr).Port // a restart keeps it
	s.listening.Store(true)
	return nil
}

func (s *Server) failure(remedy string) error {
	select {
	case err := <-s.fatal:
		return fmt.Errorf("embedded NATS server: %w; check %s", err, remedy)
	default:
		return nil
	}
}

// bind sets the address, which must be loopback unless clients authenticate.
func (o ServerOptions) bind(opts *server.Options, authenticated bool) error {
	addr, err := net.ResolveTCPAddr("tcp", Loopback(cmp.Or(o.Listen, DefaultAddress)))
	if err != nil {
		return fmt.Errorf("--listen wants HOST:PORT: %w", err)
	}
	if !addr.IP.IsLoopback() && !authenticated {
		return fmt.Errorf("refusing to listen on %s without authentication, since anyone who reaches it could program the switches: add --nats-token-file or --auth", o.Listen)
	}
	opts.Host, opts.Port = addr.IP.String(), cmp.Or(addr.Port, server.RANDOM_PORT)
	return nil
}

// Loopback completes an address that names no host: PORT or :PORT.
func Loopback(address string) string {
	if _, err := strconv.Atoi(address); err == nil {
		return "127.0.0.1:" + address
	}
	if host, port, err := net.SplitHostPort(address); err == nil && host == "" {
		return "127.0.0.1:" + port
	}
	return address
}

// secure sets up authentication and TLS. It returns how this process logs in,
// or nil if the server is open.
func (o ServerOptions) secure(opts *server.Options) (nats.Option, error) {
	if o.Auth != "" {
		if err := readAuth(o.Auth, opts); err != nil {
			return nil, err
		}
	}
	users := len(opts.Users)+len(opts.Nkeys) > 0
	if o.TokenFile != "" {
		if users || opts.Authorization != "" {
			return nil, fmt.Errorf("both %s and %s say who may connect: use one", o.Auth, o.TokenFile)
		}
		var err error
		if opts.Authorization, err = readToken(o.TokenFile); err != nil {
			return nil, err
		}
	}
	switch {
	case users:
		self := &server.User{Username: "tailor-" + rand.Text(), Password: rand.Text()}
		opts.Users = append(opts.Users, self)
		return nats.UserInfo(self.Username, self.Password), nil
	case opts.Authorization != "":
		return nats.Token(opts.Authorization), nil
	}
	return nil, nil
}

// readAuth copies a nats-server file's users and TLS settings into opts.
func readAuth(file string, opts *server.Options) error {
	if _, err := os.Stat(file); err != nil {
		return fmt.Errorf("--auth: %w", err)
	}
	from, err := server.ProcessConfigFile(file)
	if err != nil {
		// The parser quotes the text at fault, which may be a password.
		return fmt.Errorf(`%s is not a valid nats-server configuration, or names a file that cannot be read: "nats-server -t -c FILE" says where`, file)
	}
	if len(from.Accounts)+len(from.TrustedOperators) > 0 || from.NoAuthUser != "" || from.AuthCallout != nil || from.TLSMap {
		return fmt.Errorf("%s: the embedded server takes users, nkeys, a token and tls; for more, run nats-server and use --nats", file)
	}
	opts.Users, opts.Nkeys, opts.Authorization = from.Users, from.Nkeys, from.Authorization
	if from.Username != "" {
		opts.Users = append(opts.Users, &server.User{Username: from.Username, Password: from.Password})
	}
	opts.TLSConfig, opts.TLSTimeout, opts.TLSVerify = from.TLSConfig, from.TLSTimeout, from.TLSVerify
	return nil
}

// HasStore reports whether an embedded server has kept its data in dir.
func HasStore(dir string) bool {
	info, err := os.Stat(filepath.Join(dir, server.JetStreamStoreDir))
	return err == nil && info.IsDir()
}

// openStore creates and locks the store: two servers on one would corrupt it.
func (s *Server) openStore(dir string) (_ string, err error) {
	if dir == "" {
		s.temporary, err = os.MkdirTemp("", "tailor-bus-")
		return s.temporary, err
	}
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return "", fmt.Errorf("--data: %w", err)
	}
	s.lock, err = lockFile(filepath.Join(dir, "lock"))
	if errors.Is(err, errLocked) {
		return "", fmt.Errorf("%w %s: stop it, or give this one its own --data", ErrInUse, dir)
	}
	if err != nil {
		return "", fmt.Errorf("--data: %w", err)
	}
	return dir, nil
}

var errLocked = errors.New("the file is locked")

// URL is where other processes reach the server.
func (s *Server) URL() string { return s.ns.Load().ClientURL() }

// Connect returns a connection that does not leave the process.
func (s *Server) Connect() (*Conn, error) {
	return connect("in-process", nats.InProcessServer(s), s.login)
}

// InProcessConn implements [nats.InProcessConnProvider], across restarts.
func (s *Server) InProcessConn() (net.Conn, error) { return s.ns.Load().InProcessConn() }

// Close stops the server.
func (s *Server) Close() {
	s.disk.close()
	s.stop()
	if s.lock != nil {
		_ = s.lock.Close() // nothing was written
	}
	if s.temporary != "" {
		_ = os.RemoveAll(s.temporary) // at worst left to the system's cleaning
	}
}

// serverLog passes the server's complaints to zerolog and drops its chatter.
type serverLog struct{ *Server }

func (serverLog) Noticef(string, ...any) {}
func (serverLog) Debugf(string, ...any)  {}
func (serverLog) Tracef(string, ...any)  {}

func (l serverLog) Warnf(format string, v ...any) { l.log.Debug().Msgf("NATS: "+format, v...) }

func (l serverLog) Errorf(format string, v ...any) {
	text := fmt.Sprintf(format, v...)
	l.disk.hear(text)
	l.log.Warn().Msg("NATS: " + text)
}

func (l serverLog) Fatalf(format string, v ...any) {
	select {
	case l.fatal <- fmt.Errorf(format, v...):
	default:
	}
}
