package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"golang.org/x/term"

	"tailor/internal/device/ofswitch"
	"tailor/internal/openflow/ofconn"
	"tailor/measure"
	"tailor/profiles"
)

type profileCmd struct {
	Address string `arg:"" optional:"" help:"The switch: tcp:HOST:PORT, ssl:HOST:PORT or unix:PATH to dial it, ptcp:PORT[:IP] or pssl:PORT[:IP] to wait for it, tc:DEVICE, or sonic,table=NAME."`
	Output  string `short:"o" placeholder:"FILE" help:"Write the profile to this YAML file; - is standard output."`
	Report  string `placeholder:"FILE" help:"Write an HTML page of the measured points and the fitted curves."`
	JSON    bool   `help:"Print the profile as JSON instead of the summary."`

	Quick          bool            `group:"A live switch" help:"Take under 25 seconds instead of up to two minutes."`
	Force          bool            `group:"A live switch" help:"Go on even if the switch holds rules. They are never touched."`
	NoProbePackets bool            `group:"A live switch" help:"Send no packets through the table, and take barriers on trust."`
	Table          []uint8         `group:"A live switch" placeholder:"N" help:"The flow tables to measure, one after another (default 0)."`
	MaxRules       int             `group:"A live switch" placeholder:"N" help:"Most probe rules at once, which bounds the capacity found (default 65536, or 8192 with --quick)."`
	OpenFlow       string          `group:"A live switch" name:"openflow" enum:"auto,1.0,1.3,1.4,1.5" default:"auto" help:"The OpenFlow version: ${enum}."`
	TLS            ofconn.TLSFiles `group:"A live switch" embed:"" prefix:"switch-"`

	From     string `group:"Recorded timings" placeholder:"CSV" help:"Fit timings with the columns switch,order,rules,total_ms (- is standard input)."`
	Switch   string `group:"Recorded timings" placeholder:"NAME" help:"Fit only this switch of the file."`
	HoldBack bool   `group:"Recorded timings" help:"Leave out the largest burst of each series, and show how well it is predicted."`
}

func (*profileCmd) Help() string {
	return `Times bursts of flow-mods, fits the cost model, and says what tailor will do on this
switch, and whether it can be renumbered. The probe rules match only addresses that real
traffic does not use, and are removed afterwards, also on Ctrl-C.
Give the file to serve or replay with --profile.

Examples:

    tailor profile tcp:192.0.2.10:6653 --quick -o model.yaml --report model.html
    tailor profile tcp:192.0.2.10:6653 --table 30,60 -o model.yaml
    tailor profile --from bursts.csv --switch lab-1 -o model.yaml`
}

func (c *profileCmd) Validate() error {
	live := c.Quick || c.Force || c.NoProbePackets || slices.ContainsFunc(c.Table, func(table uint8) bool { return table != 0 }) || c.MaxRules != 0 || c.OpenFlow != "auto"
	switch {
	case (c.Address == "") == (c.From == ""):
		return errors.New("give either a switch address or --from CSV")
	case c.From != "" && live:
		return errors.New("--quick, --force, --no-probe-packets, --table, --max-rules and --openflow need a switch address")
	case c.From == "" && (c.Switch != "" || c.HoldBack):
		return errors.New("--switch and --hold-back need --from")
	case c.Output == "-" && (c.Report == "-" || c.JSON), c.Report == "-" && c.JSON:
		return errors.New("only one of -o, --report and --json can have standard output")
	}
	return distinctFiles([]string{c.From}, []string{c.Output, c.Report})
}

func (c *profileCmd) Run(ctx context.Context) error {
	// Minutes of measuring must not be lost to a mistyped path.
	if err := errors.Join(checkWritable(c.Output), checkWritable(c.Report)); err != nil {
		return err
	}
	results, err := c.results(ctx)
	if err != nil {
		return err
	}
	if len(results) > 1 && (c.Output != "" || c.Report != "") {
		var names []string
		for _, r := range results {
			names = append(names, r.Profile.Name)
		}
		return fmt.Errorf("%s has %d switches, and a file holds one; choose with --switch from %q", c.From, len(names), names)
	}
	first := results[0]
	return errors.Join(writeFile(c.Output, first.Profile.WriteYAML), writeFile(c.Report, first.WriteReport), c.print(results))
}

func (c *profileCmd) results(ctx context.Context) ([]*measure.Result, error) {
	if c.From != "" {
		var results []*measure.Result
		err := interruptibly(ctx, func() (err error) {
			results, err = c.fit()
			return err
		})
		if err != nil {
			return nil, err
		}
		return results, nil
	}
	config, err := c.TLS.Config()
	if err != nil {
		return nil, err
	}
	var line progressLine
	defer line.clear()
	measureAt := measureDevice
	if ofswitch.Kind.Claims(c.Address) {
		measureAt = measure.Switch
	}
	r, err := measureAt(ctx, c.Address, measure.Options{
		Quick: c.Quick, Force: c.Force, NoProbePackets: c.NoProbePackets, Tables: c.Table, MaxRules: c.MaxRules,
		Version: map[string]uint8{"1.0": 1, "1.3": 4, "1.4": 5, "1.5": 6}[c.OpenFlow], TLS: config, Progress: line.show,
	})
	if errors.Is(err, measure.ErrOccupied) {
		err = fmt.Errorf("%w; use an empty switch, or add --force", err)
	}
	return []*measure.Result{r}, err
}

func (c *profileCmd) fit() ([]*measure.Result, error) {
	o := measure.FitOptions{Switch: c.Switch, HoldBack: c.HoldBack}
	if c.From == "-" {
		return measure.FitCSV("stdin", os.Stdin, o)
	}
	f, err := os.Open(c.From)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return measure.FitCSV(c.From, f, o)
}

func (c *profileCmd) print(results []*measure.Result) error {
	if c.JSON {
		var all []*profiles.Profile
		for _, r := range results {
			all = append(all, r.Profile)
			warn(r.Warnings)
		}
		return printProfiles(all...)
	}
	out := os.Stdout
	if c.Output == "-" || c.Report == "-" {
		out = os.Stderr
	}
	for i, r := range results {
		if i > 0 {
			fmt.Fprint(out, "\n\n")
		}
		if err := r.WriteSummary(out); err != nil {
			return err
		}
	}
	return nil
}

// checkWritable leaves the file as it is, or absent. The empty path and "-" pass.
func checkWritable(path string) error {
	if path == "" || path == "-" {
		return nil
	}
	f, err := os.OpenFile(filepath.Clean(path), os.O_WRONLY, 0)
	if errors.Is(err, os.ErrNotExist) {
		if f, err = os.OpenFile(filepath.Clean(path), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600); err == nil {
			defer os.Remove(path)
		}
	}
	if err != nil {
		return err
	}
	return f.Close()
}

// A progressLine redraws one line of a terminal. In a log it writes a line for each stage.
type progressLine struct {
	stage string
	drawn bool
}

func (p *progressLine) show(stage string, left time.Duration) {
	text := stage
	if left >= time.Second {
		text += fmt.Sprintf(" (at most %v left)", left.Round(time.Second))
	}
	stage, _, _ = strings.Cut(stage, ": ") // what follows counts up
	if term.IsTerminal(int(os.Stderr.Fd())) {
		fmt.Fprintf(os.Stderr, "\r\x1b[K%s", text)
		p.drawn = true
	} else if stage != p.stage {
		fmt.Fprintln(os.Stderr, text)
	}
	p.stage = stage
}

func (p *progressLine) clear() {
	if p.drawn {
		fmt.Fprint(os.Stderr, "\r\x1b[K")
	}
}
