package tc

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"tailor/flow"
)

// A chip is what we know of one offloading driver. A driver may accept a filter
// and ignore a part of it. The rule is then wider on the chip than in the kernel,
// and nothing says so. The zero chip has no limits.
type chip struct {
	drivers []string // as /sys/class/net/DEVICE/device/driver names them
	// unusable says why the driver can take none of our filters.
	unusable fact
	limits   []limit

	// Each of these holds for the chip if it is set.
	oneKeyPerRegion fact // see split.go
	jumpNeedsFilter fact // see split.go
	ignoresTagType  fact // so a rule needs no twin there
	cannotReplace   fact // see [table.replaceInSteps]
	silentWhenFull  fact
}

// A fact is something that a driver does, with the file and line that show it.
type fact struct{ does, source string }

func (f fact) holds() bool { return f.source != "" }

// A limit is a part of a rule that a driver ignores or refuses.
type limit struct {
	// part returns the name of that part of a rule, or "" if the rule has none.
	part func(*flow.Rule) string
	code string
	fact
}

const (
	ignores = "would ignore"
	refuses = "cannot take"

	badField  = "bad_match/bad_field"
	badMask   = "bad_match/bad_mask"
	badOutput = "bad_action/bad_out_port"
)

// chips lists the switch drivers that offload flower. The lines are those of
// Linux 6.12.122, below drivers/net.
var chips = []chip{
	{
		drivers: []string{"mlxsw_spectrum", "mlxsw_spectrum2", "mlxsw_spectrum3", "mlxsw_spectrum4"},
		limits: []limit{
			{tagPresence, badField, fact{ignores, "spectrum_flower.c:663"}},
			{tagAbsence, badField, fact{refuses, "spectrum_flower.c:570"}},
			{fields("icmp_type", "icmp_code", "icmpv6_type", "icmpv6_code"), badField, fact{refuses, "spectrum_flower.c:570"}},
			{fields("sctp_src", "sctp_dst"), badField, fact{refuses, "spectrum_flower.c:415"}},
			{reservedTCPFlags, badMask, fact{refuses, "spectrum_flower.c:512"}},
			{secondCopy, "bad_action/too_many", fact{refuses, "spectrum_flower.c:190"}},
		},
		oneKeyPerRegion: fact{"has one key for a range of priorities, and cannot split the range", "spectrum_acl_tcam.c:878,1029"},
		jumpNeedsFilter: fact{"jumps only to a chain that has a filter, and does not hold on to it", "spectrum_flower.c:134"},
		ignoresTagType:  fact{"takes 802.1ad tags for 802.1Q tags", "spectrum_flower.c:648"},
		silentWhenFull:  fact{"reports a full region as an invalid argument", "spectrum_acl_ctcam.c:130"},
	},
	{
		drivers: []string{"Prestera DX"},
		limits: []limit{
			{fields("ipv6_src", "ipv6_dst"), badField, fact{ignores, "prestera_flower.c:210,286"}},
			{tagPriority, badField, fact{ignores, "prestera_flower.c:340"}},
			{tagAbsence, badField, fact{refuses, "prestera_flower.c:204"}},
			{fields("ip_dscp", "nw_ecn", "nw_ttl", "tcp_flags"), badField, fact{refuses, "prestera_flower.c:204"}},
			{fields("sctp_src", "sctp_dst"), badField, fact{refuses, "prestera_flower.c:301"}},
			{anyOutput, badOutput, fact{refuses, "prestera_flower.c:129"}},
			{tableAfter(2), "bad_table_id", fact{refuses, "prestera_acl.c:119"}},
			{gotoAfter(2), "bad_instruction/bad_table_id", fact{refuses, "prestera_acl.c:119"}},
		},
		cannotReplace: fact{"refuses a filter's replacement as its duplicate", "prestera_acl.c:495"},
	},
	{
		drivers:  []string{"ocelot-switch", "ocelot-ext-switch", "mscc_felix", "mscc_seville"},
		unusable: fact{"would offload tailor's filters without their IP addresses", "ocelot_flower.c:705"},
	},
	{
		drivers:  []string{"sparx5-switch"},
		unusable: fact{"has no drop action, and no chain below 1,000,000", "sparx5_tc_flower.c:1219,1564"},
	},
	{
		drivers:  []string{"lan966x-switch"},
		unusable: fact{"has no drop action, and no chain below 1,000,000", "lan966x_tc_flower.c:483,608"},
	},
	{
		drivers:  []string{"ksz-switch", "ksz9477-switch"},
		unusable: fact{"has no action but setting a priority", "ksz9477_tc_flower.c:177"},
	},
	{
		drivers:  []string{"sja1105"},
		unusable: fact{"matches only a destination address and a VLAN, and ignores priorities", "sja1105_flower.c:207"},
	},
	{
		drivers:  []string{"cpsw", "cpsw-switch", "am65-cpsw-nuss"},
		unusable: fact{"has no action but policing", "cpsw_priv.c:1492, am65-cpsw-qos.c:1128"},
	},
}

// useDriver applies the limits of the device's driver, which is "" for a virtual device.
func (t *translator) useDriver(driver string) error {
	if t.offload == Software {
		return nil
	}
	t.driver = driver
	i := slices.IndexFunc(chips, func(c chip) bool { return slices.Contains(c.drivers, driver) })
	if i < 0 {
		t.warning = fmt.Sprintf("tailor does not know the limits of %s's driver (%s), which may offload a rule without a part of its match: test the rules with traffic",
			t.ingress.name, cmp.Or(driver, "that of a virtual device"))
		return nil
	}
	t.chip = chips[i]
	if why := t.chip.unusable; why.holds() {
		return fmt.Errorf("the driver %s %s (Linux 6.12, %s): use offload=software", driver, why.does, why.source)
	}
	return nil
}

// checkLimits refuses a rule that the driver would not offload exactly.
func (t *translator) checkLimits(r *flow.Rule) *flow.Error {
	for _, l := range t.chip.limits {
		if part := l.part(r); part != "" {
			return refuse(l.code, "the driver %s %s %s (Linux 6.12, %s): change the rule, or use offload=software", t.driver, l.does, part, l.source)
		}
	}
	return nil
}

func nameIf(present bool, name string) string {
	if present {
		return name
	}
	return ""
}

func fields(names ...string) func(*flow.Rule) string {
	var list []*flow.Field
	for _, name := range names {
		list = append(list, flow.FieldByName(name))
	}
	return func(r *flow.Rule) string {
		var found []string
		for f := range r.Match.Fields() { // Get would take a port for ICMP's type
			if slices.Contains(list, f) {
				found = append(found, f.Name())
			}
		}
		return strings.Join(found, " and ")
	}
}

// tagPresence finds a match that only the present bit keeps from untagged packets.
func tagPresence(r *flow.Rule) string {
	return nameIf(vlanOf(&r.Match).value == tciPresent, "the presence of a VLAN tag (vlan_tci with no id or priority above 0)")
}

func tagAbsence(r *flow.Rule) string {
	return nameIf(vlanOf(&r.Match).untagged(), "the absence of a VLAN tag (vlan_tci=0)")
}

func tagPriority(r *flow.Rule) string {
	return nameIf(vlanOf(&r.Match).mask&tciPrio != 0 && !vlanOf(&r.Match).untagged(), "the VLAN priority (dl_vlan_pcp)")
}

func reservedTCPFlags(r *flow.Rule) string {
	return nameIf(matchesBits(&r.Match, tcpFlags, []byte{0x0e, 0}), "the reserved bits of tcp_flags (name the flags, as in +syn-ack)")
}

// matchesBits reports whether a match looks at any of these bits of a field.
func matchesBits(m *flow.Match, f *flow.Field, bits []byte) bool {
	value, mask := m.Get(f)
	for i := range mask {
		if mask[i]&bits[i] != 0 {
			return true
		}
	}
	return value != nil && mask == nil
}

func anyOutput(r *flow.Rule) string {
	outputs, _ := countOutputs(r)
	return nameIf(outputs > 0, "an output action")
}

// secondCopy finds a rule that needs two mirror actions: see [translator.translateActions].
func secondCopy(r *flow.Rule) string {
	copies, passesOn := countOutputs(r)
	if !passesOn {
		copies--
	}
	return nameIf(copies > 1, "more than two outputs, or more than one beside normal or goto_table")
}

func tableAfter(last uint8) func(*flow.Rule) string {
	name := fmt.Sprint("a table after ", last)
	return func(r *flow.Rule) string { return nameIf(r.Table > last, name) }
}

func gotoAfter(last uint8) func(*flow.Rule) string {
	name := fmt.Sprint("goto_table to a table after ", last)
	return func(r *flow.Rule) string { return nameIf(gotoOf(r) > last, name) }
}
