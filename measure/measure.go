// Package measure learns how a switch behaves, and fits a profile to it. It is
// RuleTailor's measurement framework, made safe and automatic.
//
// [Switch] times bursts of flow-mods on a live switch, and [FitCSV] reads
// timings recorded elsewhere. Both feed the same fit.
package measure

import (
	"cmp"
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"strings"
	"time"

	"tailor/internal/openflow/ofconn"
	"tailor/internal/openflow/ofp"
	"tailor/internal/textfile"
)

// Options tune [Switch]. The zero value is a full run on table 0.
type Options struct {
	// Quick plans for 20 seconds instead of two minutes, with fewer and smaller bursts.
	Quick bool
	// Force goes on even if the switch holds rules. They are never touched.
	Force bool
	// NoProbePackets sends no packets, and so takes barriers on trust.
	NoProbePackets bool
	// Table is the flow table to measure.
	Table uint8
	// Tables, if not empty, takes the place of Table. Each is measured in a run of
	// its own, and if there are several, the profile lists them.
	Tables []uint8
	// MaxRules bounds the probe rules in the table, and so the capacity that can
	// be found. It lies between 16 and 100,000. Zero means 8,192 in a quick run
	// and 65,536 in a full one.
	MaxRules int
	// Version is the OpenFlow version on the wire: 1 for 1.0, or 4 to 6 for 1.3
	// to 1.5. Zero leaves it to the handshake.
	Version uint8
	// TLS is needed by ssl: and pssl: addresses.
	TLS *tls.Config
	// Progress, if not nil, is told between bursts what is being done, in words
	// for people, and how much longer the run should take at most, or 0 if that
	// is unknown. It is called on the goroutine that called Switch.
	Progress func(stage string, left time.Duration)
}

// The bounds of Options.MaxRules.
const leastMaxRules, mostMaxRules = 16, 100_000

// ErrOccupied means that the switch holds rules, and Options.Force is not set.
var ErrOccupied = errors.New("the switch already holds rules")

// Switch measures the switch at an address such as "tcp:HOST:PORT", or waits
// for one to dial an address such as "ptcp:PORT". It removes its probe rules
// before it returns, also when ctx ends early or the connection breaks. If it
// cannot, the error says so; they then expire, and the next run removes them first.
func Switch(ctx context.Context, address string, o Options) (*Result, error) {
	if o.MaxRules != 0 && (o.MaxRules < leastMaxRules || o.MaxRules > mostMaxRules) {
		return nil, fmt.Errorf("the most rules must be from %d to %d, not %d", leastMaxRules, mostMaxRules, o.MaxRules)
	}
	if v := ofp.Version(o.Version); v != 0 && v != ofp.V10 && (v < ofp.V13 || v > ofp.V15) {
		return nil, fmt.Errorf("the version on the wire must be 1 for OpenFlow 1.0, or 4 to 6 for 1.3 to 1.5, not %d", o.Version)
	}
	endpoint, err := ofconn.Open(address, o.TLS)
	if err != nil {
		return nil, err
	}
	defer endpoint.Close()
	if endpoint.Listens() && o.Progress != nil {
		o.Progress("waiting for the switch to dial "+endpoint.Addr(), 0)
	}
	var versions []ofp.Version
	if o.Version != 0 {
		versions = append(versions, ofp.Version(o.Version))
	}
	return measure(ctx, func(ctx context.Context) (*ofconn.Conn, error) { return endpoint.Switch(ctx, versions...) }, o)
}

// A dialer makes one attempt to meet the switch.
type dialer func(context.Context) (*ofconn.Conn, error)

func measure(ctx context.Context, dial dialer, o Options) (*Result, error) {
	conn, err := dial(ctx)
	if err != nil {
		return nil, err
	}
	s := &survey{asked: o, link: newLink(conn)}
	defer func() { s.link.close() }()

	description, err := s.link.describe(ctx)
	if err != nil && !refused(err) {
		return nil, err
	}
	s.hasNoController = description.Hardware == "Linux tc" || description.Manufacturer == "SONiC"
	if err := checkTables(o.tables(), s.link); err != nil {
		return nil, err
	}
	name, source := identify(description, conn.Version())
	return s.measureTables(ctx, dial, name, source)
}

// identify returns a profile's name and source.
func identify(d ofp.Desc, v ofp.Version) (name, source string) {
	words := strings.FieldsFunc(strings.ToLower(d.Hardware), func(r rune) bool {
		return (r < 'a' || r > 'z') && (r < '0' || r > '9')
	})
	device := strings.Join(strings.Fields(textfile.Escape(d.Manufacturer+" "+d.Hardware+" "+d.Software)), " ")
	return cmp.Or(strings.Join(words, "-"), "measured"),
		fmt.Sprintf("measured on %s, on %s, over %v", time.Now().Format(time.DateOnly), cmp.Or(device, "an unnamed switch"), v)
}
