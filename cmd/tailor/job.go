package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"runtime/debug"
	"strconv"
	"strings"
	"sync"
	"time"

	"tailor/flow"
	"tailor/internal/acl"
	"tailor/internal/device"
	"tailor/internal/device/kinds"
	"tailor/internal/device/sonic"
	"tailor/internal/openflow/ofconn"
	"tailor/internal/plan"
	"tailor/internal/replay"
	"tailor/internal/textfile"
	"tailor/profiles"
)

// jobFlags are those that plan and apply share.
type jobFlags struct {
	File   string `arg:"" help:"The rules that the switch should have: any table that replay reads, or SONiC's OpenConfig or config_db JSON. - is standard input."`
	Switch string `required:"" placeholder:"ADDRESS" help:"The switch: sonic, sonic:SOCKET, tc:DEVICE, or as in Open vSwitch: tcp:, ssl:, unix:, ptcp:, pssl:."`

	Table      []string      `placeholder:"TABLE" help:"Change only these tables, by number or by the name of a SONiC ACL."`
	AllowEmpty bool          `help:"Take a file with no rule, and so remove the switch's."`
	Profile    string        `placeholder:"NAME" help:"A built-in profile or a YAML file: the switch's fastest order of mods, or the priorities that a SONiC chip takes."`
	Timeout    time.Duration `placeholder:"TIME" help:"How long the switch may owe an answer (default 10s for SONiC, else 30s)."`

	Cookie string          `group:"Flow tables" placeholder:"VALUE[/MASK]" help:"Change only rules with this cookie, and give it to those of the file that have none."`
	Only   string          `group:"Flow tables" placeholder:"SWITCH" help:"The one switch to take from a file of several."`
	TLS    ofconn.TLSFiles `group:"Flow tables" embed:"" prefix:"switch-"`

	Leave         []string `group:"SONiC" placeholder:"PATTERN" help:"Leave alone the rules with such names, as in 'PINHOLE_*'. BLOCK_RULE_* always stays."`
	MirrorSession string   `group:"SONiC" placeholder:"NAME" help:"The session for OpenConfig rules in a mirror table (default: the first everflow*)."`
	MirrorStage   string   `group:"SONiC" enum:"ingress,egress" default:"ingress" help:"Where those rules mirror: ${enum}."`
}

// open returns the job, and the function that ends its connection. Only one that writes needs a live switch.
func (f *jobFlags) open(ctx context.Context, writes bool) (job plan.Job, done func(), err error) {
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(400) // nearly all that is read stays in use until the end
	}
	var profile *profiles.Profile
	if f.Profile != "" {
		profile, err = profiles.Load(f.Profile)
		if err != nil {
			return nil, nil, err
		}
	}
	var address sonic.Address
	saved := f.Switch
	if sonic.Claims(f.Switch) {
		address, err = sonic.ParseAddress(f.Switch)
		saved = address.Socket
	}
	if info, err := os.Stat(saved); err != nil || !info.Mode().IsRegular() {
		saved = ""
	}
	switch {
	case err != nil:
		return nil, nil, err
	case f.Timeout < 0:
		return nil, nil, errors.New("--timeout needs a positive time")
	case saved != "" && writes:
		return nil, nil, fmt.Errorf("%s is a file, and apply needs a live switch; plan works on a file", saved)
	case saved == "" && !sonic.Claims(f.Switch):
		source, err := replay.Open(f.File)
		if err != nil {
			return nil, nil, err
		}
		return f.openFlows(ctx, source, "", profile)
	}
	in := os.Stdin
	if f.File == "-" {
		f.File = "standard input"
	} else {
		in, err = os.Open(f.File)
	}
	if err != nil {
		return nil, nil, err
	}
	var seen bytes.Buffer // a flow table may be a capture, or longer than a text may be
	text, err := textfile.ReadAll(f.File, io.TeeReader(in, &seen))
	takesOnlyACLs := sonic.Claims(f.Switch) && (address.Table == "" || saved != "")
	switch {
	case !takesOnlyACLs && !acl.Claims(text) && !isConfigDB(saved):
		return f.openFlows(ctx, replay.FromReader(f.File, io.MultiReader(&seen, in)), saved, profile)
	case err != nil:
		return nil, nil, err
	}
	return f.openACLs(ctx, text, address, saved, profile, writes)
}

func isConfigDB(path string) bool {
	text, err := textfile.ReadFile(path)
	return err == nil && acl.Claims(text)
}

func (f *jobFlags) openACLs(ctx context.Context, text []byte, address sonic.Address, saved string, profile *profiles.Profile, writes bool) (plan.Job, func(), error) {
	switch start := strings.TrimSpace(string(text[:min(len(text), 4096)])); {
	case f.Cookie != "" || f.Only != "":
		return nil, nil, errors.New("--cookie and --only are for flow tables; on SONiC, use --leave and --table")
	case start == "":
		text = []byte("{}")
	case start[0] != '{' && start[0] != '[':
		return nil, nil, fmt.Errorf("%s is not JSON; to put a flow table into an ACL, add ,table=NAME to the address", f.File)
	}
	job := &plan.ACLs{
		File: f.File, Text: text, Settle: writes, Leave: f.Leave, AllowEmpty: f.AllowEmpty,
		Options: acl.Options{Only: f.Table, Session: f.MirrorSession, MirrorEgress: f.MirrorStage == "egress"},
	}
	if address.Table != "" {
		job.Only = append(job.Only, address.Table)
	}
	if profile != nil {
		job.Priorities = profile.Priorities
	}
	if saved != "" {
		state, err := textfile.ReadFile(saved)
		if err == nil {
			job.Saved, err = acl.ReadConfig(saved, state)
		}
		return job, func() {}, err
	}
	db, err := sonic.Dial(ctx, address.Socket)
	if err != nil {
		return nil, nil, err
	}
	if writes {
		if err := db.Claim(ctx, address.Table); err != nil {
			db.Close()
			return nil, nil, failure{err}
		}
	}
	job.Switch = sonic.NewSwitch(db, f.Timeout)
	return job, db.Close, nil
}

// openFlows parses the file while it connects.
func (f *jobFlags) openFlows(ctx context.Context, source *replay.Source, saved string, profile *profiles.Profile) (plan.Job, func(), error) {
	job := &plan.Flows{AllowEmpty: f.AllowEmpty, Wanted: sync.OnceValues(func() (*flow.Table, error) { return f.readTable(ctx, source) })}
	if err := f.limit(job); err != nil {
		return nil, nil, err
	}
	go func() { _, _ = job.Wanted() }() // the job gets the result
	if saved != "" {
		state, err := replay.Open(saved)
		if err != nil {
			return nil, nil, err
		}
		table, err := f.readTable(ctx, state)
		if err != nil {
			return nil, nil, err
		}
		job.Device = plan.SavedTable(table, profile)
		return job, func() {}, nil
	}
	config, err := f.TLS.Config()
	if err != nil {
		return nil, nil, err
	}
	endpoint, err := kinds.Open(f.Switch, config)
	if err != nil {
		return nil, nil, err
	}
	o := device.Options{Once: true, Timeout: f.Timeout}
	o.Slots.Profile = profile
	d, err := endpoint.Connect(ctx, o)
	if err != nil {
		endpoint.Close()
		return nil, nil, err
	}
	done := func() { d.Close(); endpoint.Close() }
	if d.Info().Modelled {
		done()
		return nil, nil, errors.New("a modelled TCAM keeps no rules between runs; use replay --to")
	}
	job.Device = d
	return job, done, nil
}

func (f *jobFlags) limit(job *plan.Flows) error {
	if len(f.Leave) > 0 || f.MirrorSession != "" {
		return errors.New("--leave and --mirror-session are for SONiC's ACL files; in a flow table, use --cookie")
	}
	for _, text := range f.Table {
		table, err := strconv.ParseUint(text, 10, 8)
		if err != nil || table == flow.AllTables {
			return fmt.Errorf("--table %.40q: give a number from 0 to 254", text)
		}
		job.Tables = append(job.Tables, uint8(table))
	}
	if f.Cookie == "" {
		return nil
	}
	valueText, maskText, hasMask := strings.Cut(f.Cookie, "/")
	if !hasMask || maskText == "-1" {
		maskText = strconv.FormatUint(math.MaxUint64, 10)
	}
	value, errValue := strconv.ParseUint(valueText, 0, 64)
	mask, errMask := strconv.ParseUint(maskText, 0, 64)
	if cmp.Or(errValue, errMask) != nil {
		return fmt.Errorf("--cookie %.60q: write a number, such as 0x5, or one with a mask, such as 0x500/0xff00", f.Cookie)
	}
	job.Cookie, job.CookieMask = value, mask
	return nil
}

func (f *jobFlags) readTable(ctx context.Context, source *replay.Source) (*flow.Table, error) {
	defer source.Close()
	tables, err := source.Tables(ctx, f.Only)
	tell(source.Summary, source.Warnings)
	if err != nil {
		return nil, err
	}
	return tables.Single()
}
