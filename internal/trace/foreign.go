package trace

import (
	"bufio"
	"fmt"
	"regexp"

	"tailor/internal/textfile"
)

// foreignKinds are the files that people may take for traces, and that tailor does not read.
var foreignKinds = []struct {
	sign         func() *regexp.Regexp
	name, advice string
}{
	{textfile.Pattern(`(?m)^\s*table_(?:add|set_default|indirect_add) +\S|"table_entries"|"action_name"|^\s*table_entry *\{`), "P4 table entries", ""},
	{textfile.Pattern(`flow-node-inventory:|urn:opendaylight:|opendaylight-inventory|"apply-actions"|"ethernet-match"`), "OpenDaylight's flows", dumpInstead},
	{textfile.Pattern(`"ACL_(?:RULE|TABLE)["|:_]|"PACKET_ACTION"|"acl-entries"`), "a SONiC or OpenConfig ACL", ""},
	{textfile.Pattern(`(?m)^\s*(?:\*(?:filter|nat|mangle|raw)\s*$|(?:\[\d+:\d+\] )?-[AIP] [A-Z][\w-]+ |(?:sudo +)?(?:\S*/)?ip6?tables +-|Chain \S+ \((?:policy|\d+ ref))`), "iptables rules", ""},
	{textfile.Pattern(`(?m)^\s*table (?:ip6?|inet|bridge|netdev) \w+ \{`), "nftables rules", ""},
	{textfile.Pattern(`(?mi)^\s*(?:\S+# *)?(?:(?:ip(?:v[46])?|mac) +access-list |access-list +\S+ +(?:permit|deny|extended|standard|remark)|(?:Extended|Standard) IP access list|(?:\d+ +)?(?:permit|deny) +(?:ip|tcp|udp|icmp|any|host) )`), "a Cisco ACL", ""},
	{textfile.Pattern(`(?m)^(?:#!.*python|from [\w.]+ import |import [\w.]+\s*$)`), "a Python program", "; run it, and replay a dump or a capture"},
}

const dumpInstead = `; dump the switch with "ovs-ofctl dump-flows", or capture the session`

// foreignKind returns an error that names the kind of file that text belongs to, or nil.
func foreignKind(text string, line int) error {
	for _, kind := range foreignKinds {
		if kind.sign().MatchString(text) {
			return errorAt(line, fmt.Errorf("this is %s, which tailor does not read%s", kind.name, kind.advice))
		}
	}
	return nil
}

func beginsForeignJSON(head string) bool { return beginsJSON(head) && foreignKind(head, 0) != nil }

func refuseForeign(_ *Reader, text *bufio.Reader) step {
	head, _ := text.Peek(text.Buffered())
	err := foreignKind(string(head), 0)
	return func() error { return err }
}
