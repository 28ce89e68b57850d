package trace

import (
	"bufio"
	"fmt"
	"regexp"
	"strings"

	"tailor/internal/textfile"
)

// foreignKinds are the files that people may take for traces, and that tailor does not read.
var foreignKinds = []struct {
	sign         func() *regexp.Regexp
	name, advice string
}{
	{textfile.Pattern(`(?m)^\s*table_(?:add|set_default|indirect_add) +\S|"table_entries"|"action_name"|^\s*table_entry *\{`), "P4 table entries", ""},
	{textfile.Pattern(`flow-node-inventory:|urn:opendaylight:|opendaylight-inventory|"apply-actions"|"ethernet-match"`), "OpenDaylight's flows", dumpInstead},
	{textfile.Pattern(`"ACL_(?:RULE|TABLE)["|:_]|"PACKET_ACTION"|"acl-entries"`), "a SONiC or OpenConfig ACL", ` as flows; "tailor apply" brings a SONiC switch to it`},
	{textfile.Pattern(`"access_control_list"|"command_result"`), "the rules of Ryu's firewall, router or QoS", dumpInstead},
	{textfile.Pattern(`"ruleid"|"nw_src_prefix"`), "the rules of Floodlight's firewall or ACL", dumpInstead},
	{textfile.Pattern(`(?m)^\s*(?:\*(?:filter|nat|mangle|raw)\s*$|(?:\[\d+:\d+\] )?-[AIP] [A-Z][\w-]+ |` + calling(`ip6?tables(?:-\w+)?`) + `-|Chain \S+ \((?:policy|\d+ ref))`), "iptables rules", ""},
	{textfile.Pattern(`(?m)^\s*(?:table (?:ip6?|inet|bridge|netdev) \w+ \{|(?:` + calling("nft") + `['"]?)?(?:add|insert) rule \w+ )`), "nftables rules", ""},
	{textfile.Pattern(`(?m)^\s*(?:` + calling("tc") + `(?:-\S+ +(?:\S+ +)?)*)?filter +(?:add|replace|change|del|delete|show|list|ls) +(?:dev|block) ` +
		`|^\s*filter .*\bpref \d+ (?:flower|u32|matchall|basic|bpf|fw)\b|"kind"\W+(?:flower|u32|matchall)"`), "filters of Linux tc", ""},
	{textfile.Pattern(`(?m)^\s*table= ?\d+ *\(\w+ *\), priority=\d+ *, match=\(|^\s*(?:from|to)-lport +\d+ \(`), "OVN's logical flows or ACLs", dumpInstead},
	{textfile.Pattern(`(?mi)^\s*(?:\S+# *)?(?:(?:ip(?:v[46])?|mac) +access-list |access-list +\S+ +(?:permit|deny|extended|standard|remark)|(?:Extended|Standard) IP access list|(?:\d+ +)?(?:permit|deny) +(?:ip|tcp|udp|icmp|any|host) )`), "a Cisco ACL", ""},
	{textfile.Pattern(`(?m)^(?:#!.*python|from [\w.]+ import |import [\w.]+\s*$)`), "a Python program", "; run it, and replay a dump or a capture"},
}

// calling returns the pattern of a command up to the program's first argument.
func calling(program string) string { return `(?:sudo +)?(?:\S*/)?` + program + ` +` }

const dumpInstead = `; dump the switch with "ovs-ofctl dump-flows", or capture the session`

// A foreignText is a part of a file that is of one of those kinds.
type foreignText struct {
	name, advice string
	line         int
}

// findForeign returns the kind that text, which starts at a line, belongs to, or nil.
func findForeign(text string, line int) *foreignText {
	for _, kind := range foreignKinds {
		at := kind.sign().FindStringIndex(text)
		if at != nil {
			return &foreignText{kind.name, kind.advice, line + strings.Count(strings.TrimRight(text[:at[1]], "\n"), "\n")}
		}
	}
	return nil
}

func (f *foreignText) refusal() error {
	return errorAt(f.line, fmt.Errorf("this is %s, which tailor does not read%s", f.name, f.advice))
}

func beginsForeignJSON(head string) bool { return beginsJSON(head) && findForeign(head, 1) != nil }

func refuseForeign(_ *Reader, text *bufio.Reader) step {
	head, _ := text.Peek(text.Buffered())
	return findForeign(string(head), 1).refusal
}
