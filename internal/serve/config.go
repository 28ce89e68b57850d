package serve

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"tailor/internal/bus"
	"tailor/internal/device"
	"tailor/internal/device/kinds"
	"tailor/internal/device/model"
	"tailor/internal/device/ofswitch"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/textfile"
)

const configVersion = 1

// Config is what to serve and where. The tags make it both the flags and the
// file of tailor serve; a zero field means "not said".
type Config struct {
	Version  int               `yaml:"version" kong:"-"`
	Switches map[string]Switch `yaml:"switches" kong:"-"`
	Defaults Settings          `yaml:"defaults" embed:"" group:"For every switch"`
	Models   []Model           `yaml:"models" kong:"-"`

	Accept        string          `yaml:"accept" group:"A whole network" env:"TAILOR_ACCEPT" placeholder:"ADDRESS" help:"Serve any switch that dials ptcp:PORT[:IP], pssl:PORT[:IP] or punix:PATH. Its name is its datapath id."`
	Allow         []string        `yaml:"allow" group:"A whole network" env:"TAILOR_ALLOW" placeholder:"NETWORK" help:"Accept only switches that dial from here. Repeat for more."`
	MaxSwitches   int             `yaml:"max_switches" group:"A whole network" env:"TAILOR_MAX_SWITCHES" placeholder:"N" help:"Accept no new switch once the bus has this many (default 1024)."`
	Controllers   []string        `yaml:"controllers" name:"controller" sep:"none" group:"A whole network" placeholder:"ADDRESS" help:"Connect every switch to the controller at tcp:HOST:PORT, ssl:HOST:PORT or unix:PATH. Repeat for more."`
	ControllerTLS ofconn.TLSFiles `yaml:"controller_tls" embed:"" prefix:"controller-" group:"A whole network"`

	LogLevel string `yaml:"log_level" env:"TAILOR_LOG_LEVEL" placeholder:"LEVEL" help:"Least level to log: debug, info (the default), warn or error."`
	Metrics  string `yaml:"metrics" env:"TAILOR_METRICS" placeholder:"HOST:PORT" help:"Serve a status page, /metrics and /healthz here."`
	QueueMB  int    `yaml:"queue_mb" name:"queue-mb" env:"TAILOR_QUEUE_MB" placeholder:"N" help:"MiB of messages that may wait for each switch (default 64, or 4 with both --accept and --nats; less if NATS lacks the storage)."`

	Listen string `yaml:"listen" group:"Embedded bus" env:"TAILOR_LISTEN" placeholder:"HOST:PORT" help:"Where it listens (default 127.0.0.1:4222)."`
	Data   string `yaml:"data" group:"Embedded bus" env:"TAILOR_DATA" placeholder:"DIR" help:"Where it keeps queues and tables. Without this, nothing outlives the process."`
	Auth   string `yaml:"auth" group:"Embedded bus" env:"TAILOR_AUTH" placeholder:"FILE" help:"A nats-server file with its authorization and tls blocks."`

	NATS     bus.Options   `yaml:"nats" embed:"" group:"NATS"`
	Replicas int           `yaml:"replicas" group:"NATS" env:"TAILOR_REPLICAS" placeholder:"N" help:"Copies of each stream (default 3 on a cluster, or 2 if it lacks a third server)."`
	Lease    time.Duration `yaml:"lease" group:"NATS" env:"TAILOR_LEASE" placeholder:"TIME" help:"How long a silent process keeps its switches (default 2s); the same for all."`

	SwitchTLS     ofconn.TLSFiles `yaml:"switch_tls" embed:"" prefix:"switch-" group:"OpenFlow"`
	SwitchTimeout time.Duration   `yaml:"switch_timeout" group:"OpenFlow" env:"TAILOR_SWITCH_TIMEOUT" placeholder:"TIME" help:"Reconnect to a switch that owes an answer and is silent this long (default 30s)."`

	private bool               // the embedded bus takes no clients
	file    *textfile.Document // that it was read from, or nil
}

// Switch is one switch's address, and where it departs from the defaults.
type Switch struct {
	Address string `yaml:"address"`
	// DatapathID, in the place of an address, names a switch that dials Config.Accept.
	DatapathID string `yaml:"dpid"`
	Settings   `yaml:",inline"`
	// Endpoint, if not nil, takes the place of the address's own.
	Endpoint device.Endpoint `yaml:"-"`
}

// Over returns the configuration of a file overridden by that of the flags, c.
func (c Config) Over(file Config) Config {
	switches := map[string]Switch{}
	for name, sw := range file.Switches {
		sw.Settings = c.Defaults.over(sw.Settings)
		switches[name] = sw
	}
	var models []Model
	for _, m := range file.Models {
		models = append(models, Model{m.Description, c.Defaults.over(m.Settings)})
	}
	for name, sw := range c.Switches {
		switches[name] = Switch{Address: sw.Address, Settings: switches[name].Settings}
	}
	// Flags that choose one kind of bus override a file that chose the other.
	if c.NATS.URL != "" {
		file.Listen, file.Data, file.Auth = "", "", ""
	} else if c.embeds() {
		file.NATS.URL = ""
	}
	n, fn := c.NATS, file.NATS
	return Config{
		Switches: switches, Defaults: c.Defaults.over(file.Defaults), Models: models,
		Accept: cmp.Or(c.Accept, file.Accept), Allow: listOver(c.Allow, file.Allow), MaxSwitches: cmp.Or(c.MaxSwitches, file.MaxSwitches),
		Controllers: listOver(c.Controllers, file.Controllers), ControllerTLS: tlsOver(c.ControllerTLS, file.ControllerTLS),
		Metrics: cmp.Or(c.Metrics, file.Metrics), QueueMB: cmp.Or(c.QueueMB, file.QueueMB),
		Listen: cmp.Or(c.Listen, file.Listen), Data: cmp.Or(c.Data, file.Data), Auth: cmp.Or(c.Auth, file.Auth),
		NATS: bus.Options{
			URL: cmp.Or(n.URL, fn.URL), Creds: cmp.Or(n.Creds, fn.Creds), NKey: cmp.Or(n.NKey, fn.NKey), TokenFile: cmp.Or(n.TokenFile, fn.TokenFile),
			CA: cmp.Or(n.CA, fn.CA), Cert: cmp.Or(n.Cert, fn.Cert), Key: cmp.Or(n.Key, fn.Key), Inbox: cmp.Or(n.Inbox, fn.Inbox),
		},
		Replicas: cmp.Or(c.Replicas, file.Replicas), Lease: cmp.Or(c.Lease, file.Lease),
		SwitchTLS:     tlsOver(c.SwitchTLS, file.SwitchTLS),
		SwitchTimeout: cmp.Or(c.SwitchTimeout, file.SwitchTimeout),
		LogLevel:      cmp.Or(c.LogLevel, file.LogLevel),
		file:          file.file,
	}
}

func listOver(flags, file []string) []string {
	if len(flags) > 0 {
		return flags
	}
	return file
}

func tlsOver(flags, file ofconn.TLSFiles) ofconn.TLSFiles {
	return ofconn.TLSFiles{Cert: cmp.Or(flags.Cert, file.Cert), Key: cmp.Or(flags.Key, file.Key), CA: cmp.Or(flags.CA, file.CA)}
}

func (c Config) embeds() bool { return c.Listen != "" || c.Data != "" || c.Auth != "" }

// AddSwitch adds a switch written as NAME=ADDRESS.
func (c *Config) AddSwitch(spec string) error {
	name, address, ok := strings.Cut(spec, "=")
	if !ok {
		return fmt.Errorf("--switch %s: write NAME=tcam or NAME=ADDRESS, as in s1=tcp:127.0.0.1:6653", spec)
	}
	if _, twice := c.Switches[name]; twice {
		return fmt.Errorf("--switch names %q twice", name)
	}
	if c.Switches == nil {
		c.Switches = map[string]Switch{}
	}
	c.Switches[name] = Switch{Address: address}
	return nil
}

// LoadConfig reads and checks a configuration file. Profiles that it names by
// a relative path are found from the working directory.
func LoadConfig(path string) (Config, error) {
	c := Config{Version: configVersion}
	data, err := textfile.ReadFile(path)
	if err != nil {
		return c, err
	}
	doc, err := textfile.DecodeYAML(path, data, &c, "config", configVersion)
	if err != nil {
		return c, err
	}
	if bad, ok := errors.AsType[*badSetting](c.check()); ok {
		return c, doc.Errorf(bad.path, "%w", bad)
	}
	c.file = doc
	return c, nil
}

// locate puts the file and line of a key before an error, if the key is in a file.
func (c *Config) locate(err error, path ...string) error {
	if c.file == nil || !c.file.Has(path...) {
		return err
	}
	return c.file.Errorf(path, "%w", err)
}

// A badSetting is a mistake, and the keys that lead to it in a file.
type badSetting struct {
	path []string
	error
}

func badf(key, format string, args ...any) *badSetting {
	return &badSetting{[]string{key}, fmt.Errorf(format, args...)}
}

func (c Config) check() error {
	switch {
	case len(c.Switches) > bus.MaxSwitches:
		return badf("switches", "%d switches are more than the %d that one bus takes: divide them among NATS accounts", len(c.Switches), bus.MaxSwitches)
	case c.NATS.URL != "" && c.embeds():
		return badf("nats", "listen, data and auth are for the embedded bus: drop them, or drop the NATS URL")
	case c.QueueMB != 0 && (c.QueueMB < bus.MinQueue>>20 || c.QueueMB > 1<<20):
		return badf("queue_mb", "a queue of %d MiB is out of range: give %d to %d", c.QueueMB, bus.MinQueue>>20, 1<<20)
	case c.Replicas < 0 || c.Replicas > 5:
		return badf("replicas", "%d replicas are out of range: give 1 to 5", c.Replicas)
	case c.Lease != 0 && c.Lease < time.Second:
		return badf("lease", "a lease of %s is too short: give 1s or more", c.Lease)
	case !slices.Contains([]string{"", "debug", "info", "warn", "error"}, c.LogLevel):
		return badf("log_level", "there is no log level %.20q: give debug, info, warn or error", c.LogLevel)
	case c.SwitchTimeout < 0:
		return badf("switch_timeout", "the switch timeout must be positive")
	}
	profiles := profileCache{}
	if _, bad := c.Defaults.resolve(profiles); bad != nil {
		return &badSetting{append([]string{"defaults"}, bad.path...), bad.error}
	}
	if bad := c.checkAdmission(profiles); bad != nil {
		return bad
	}
	used := map[string]string{}
	for _, name := range slices.Sorted(maps.Keys(c.Switches)) {
		sw := c.Switches[name]
		bad := sw.check(name, profiles)
		if bad == nil {
			bad = sw.checkObserve(c.Defaults)
		}
		place, unlimited := sw.place()
		switch other := used[place]; {
		case bad != nil || other == "" || unlimited:
		case sw.dialsIn():
			bad = badf("dpid", "%s has this dpid too", other)
		default:
			bad = badf("address", "%s has this address too: switches that share a port need \",dpid=HEX\" each", other)
		}
		if bad != nil {
			return &badSetting{append([]string{"switches", name}, bad.path...), fmt.Errorf("switch %.64q: %w", name, bad.error)}
		}
		used[place] = name
	}
	return nil
}

// place returns where the switch is met, and whether others may be met there too.
func (sw Switch) place() (place string, unlimited bool) {
	if sw.dialsIn() {
		id, _ := ofconn.ParseDatapathID(sw.DatapathID) // check reports a mistake
		return fmt.Sprint("dpid=", id), false
	}
	kind, _ := kinds.Of(sw.Address)
	return sw.Address, kind.Unlimited
}

func (sw Switch) check(name string, profiles profileCache) *badSetting {
	if err := bus.CheckName(name); err != nil {
		return &badSetting{nil, err}
	}
	_, addressErr := kinds.Of(sw.Address)
	_, idErr := ofconn.ParseDatapathID(sw.DatapathID)
	switch {
	case !sw.dialsIn() && addressErr != nil:
		return badf("address", "%w", addressErr)
	case sw.dialsIn() && sw.Address != "":
		return badf("dpid", "give an address or a dpid; an address takes its dpid as \",dpid=HEX\"")
	case sw.dialsIn() && idErr != nil:
		return badf("dpid", "%w", idErr)
	}
	_, bad := sw.resolve(profiles)
	return bad
}

// checkObserve refuses --observe where tailor is itself the switch's agent.
func (sw Switch) checkObserve(defaults Settings) *badSetting {
	observe := sw.over(defaults).Observe
	if observe == nil || !*observe || sw.dialsIn() || sw.Address == model.Address || ofswitch.Kind.Claims(sw.Address) {
		return nil
	}
	return badf("address", `--observe needs an OpenFlow switch, since no other takes mods as they come: try "tailor plan"`)
}

// names returns those of the switches that have an address, in order.
func (c Config) names() []string {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(c.Switches)), func(name string) bool { return c.Switches[name].dialsIn() })
}
