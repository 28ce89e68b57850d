//go:build linux

package faults

import (
	"bytes"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/nats-io/nats-server/v2/server"

	"tailor/internal/bus"
	"tailor/internal/must"
	"tailor/internal/testing/testenv"
)

var (
	kills = flag.Int("kills", 8, "how many times to kill serve; the other faults grow with it")
	seed  = flag.Uint64("seed", 1, "the seed of the mods and the faults")
	other = flag.String("nats-server", "", "a nats-server program to run in place of the one that tailor embeds")
	built = flag.String("tailor", "", "a tailor program to run in the place of a new build")

	scratch string
)

// natsConfig in the environment makes this binary a NATS server.
const natsConfig = "TAILOR_TEST_NATS_CONFIG"

func TestMain(m *testing.M) {
	if file := os.Getenv(natsConfig); file != "" {
		s := must.Get(server.NewServer(must.Get(server.ProcessConfigFile(file))))
		s.ConfigureLogger()
		s.Start()
		s.WaitForShutdown()
		return
	}
	scratch = must.Get(os.MkdirTemp("", "faults"))
	defer os.RemoveAll(scratch)
	m.Run()
}

var (
	tailor          = sync.OnceValue(func() string { return build("tailor") })
	referenceDriver = sync.OnceValue(func() string { return build("tailor-driver") })
)

func build(command string) string {
	if command == "tailor" && *built != "" {
		return *built
	}
	path := filepath.Join(scratch, command)
	if out, err := exec.Command("go", "build", "-o", path, "tailor/cmd/"+command).CombinedOutput(); err != nil {
		panic(fmt.Sprintf("%v\n%s", err, out))
	}
	return path
}

var eventually = testenv.Eventually

// freeAddress returns a loopback address that a process can keep across restarts.
func freeAddress() string { return "127.0.0.1:" + testenv.FreePort() }

// A process can be killed and started again, and ends with its test.
type process struct {
	args, env []string
	log       *os.File
	cmd       *exec.Cmd
}

func spawn(tb testing.TB, env []string, args ...string) *process {
	p := &process{args: args, env: env, log: must.Get(os.CreateTemp(scratch, "log"))}
	p.start()
	tb.Cleanup(func() {
		end := must.Get(p.log.Stat()).Size()
		if tb.Failed() && p.cmd.ProcessState == nil {
			p.dumpGoroutines()
		}
		p.kill()
		p.log.Close()
		log := must.Get(os.ReadFile(p.log.Name()))
		if bytes.Contains(log, []byte("panic")) || bytes.Contains(log, []byte("DATA RACE")) {
			tb.Error("a process has crashed")
		}
		if tb.Failed() {
			tb.Logf("%s:\n%s", args, log[max(0, end-5000):])
		}
	})
	return p
}

func (p *process) start() {
	p.cmd = exec.Command(p.args[0], p.args[1:]...)
	p.cmd.Env, p.cmd.Stderr = append(os.Environ(), p.env...), p.log
	p.cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	must.Do(p.cmd.Start())
}

func (p *process) signal(s syscall.Signal) { must.Do(p.cmd.Process.Signal(s)) }

// dumpGoroutines ends a process so that its log shows where it was stuck.
func (p *process) dumpGoroutines() {
	defer time.AfterFunc(5*time.Second, func() { _ = p.cmd.Process.Kill() }).Stop() // it may be paused
	_, _ = p.cmd.Process.Signal(syscall.SIGQUIT), p.cmd.Wait()
}

func (p *process) kill() {
	if p.cmd.ProcessState == nil {
		p.signal(syscall.SIGKILL)
		_ = p.cmd.Wait() // it reports the signal
	}
}

// owns reports whether the process is the one that a status names.
func (p *process) owns(st bus.Status) bool {
	return st.Connection == bus.Connected && strings.HasSuffix(st.Owner, fmt.Sprint(":", p.cmd.Process.Pid))
}

func serve(tb testing.TB, flags ...string) *process {
	return spawn(tb, nil, append([]string{tailor(), "serve"}, flags...)...)
}

// startNATS starts a server, or a cluster of several, and returns them by name
// with their URLs.
func startNATS(tb testing.TB, size int, store string) (nodes map[string]*process, urls string) {
	var clients, routes []string
	for range size {
		clients, routes = append(clients, freeAddress()), append(routes, freeAddress())
	}
	nodes = map[string]*process{}
	for i := range size {
		name := fmt.Sprint("n", i)
		config := fmt.Sprintf("server_name: %s\nlisten: %q\njetstream {store_dir: %q, max_file_store: %s, sync_interval: always}\n",
			name, clients[i], tb.TempDir(), store)
		if size > 1 {
			config += fmt.Sprintf("cluster {name: c, listen: %q, routes: [\"nats://%s\"]}\n", routes[i], strings.Join(routes, `", "nats://`))
		}
		if file := testenv.WriteFile(tb, config); *other != "" {
			nodes[name] = spawn(tb, nil, *other, "-c", file)
		} else {
			nodes[name] = spawn(tb, []string{natsConfig + "=" + file}, must.Get(os.Executable()))
		}
	}
	for _, address := range clients {
		dial(tb, address)
	}
	return nodes, strings.Join(clients, ",")
}

func dial(tb testing.TB, urls string) (conn *bus.Conn) {
	eventually(tb, "NATS answers", func() bool {
		conn, _ = bus.Dial(bus.Options{URL: urls})
		return conn != nil
	})
	tb.Cleanup(conn.Close)
	return conn
}
