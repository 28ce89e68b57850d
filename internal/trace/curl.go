package trace

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"tailor/internal/textfile"
	"tailor/internal/trace/shell"
)

// A request is what a curl command sends to a controller's REST interface.
type request struct {
	method string
	url    shell.Text
	body   *shell.Text
}

func (t *transcript) parseCurl(c *shell.Command) (r request) {
	for words := c.Words[1:]; len(words) > 0; words = words[1:] {
		m := curlOption().FindStringSubmatch(words[0].Value)
		if m == nil {
			isURL := routeOf(words[0].Value).kind != unknownPath || (r.url.Value == "" && !strings.HasPrefix(words[0].Value, "-"))
			if isURL {
				r.url = words[0]
			}
			continue
		}
		option, value := m[1]+m[2], words[0]
		value.Value = words[0].Value[len(m[0]):]
		if value.Value == "" && len(words) > 1 {
			words = words[1:]
			value = words[0]
		}
		switch option {
		case "url":
			r.url = value
		case "X", "request":
			r.method = strings.ToUpper(value.Value)
		case "d", "data", "data-raw", "data-binary", "data-ascii", "json":
			r.body = new(t.bodyOf(c, value))
		}
	}
	if r.method == "" && r.body != nil {
		r.method = "POST"
	}
	r.method = cmp.Or(r.method, "GET")
	return r
}

var (
	// curlOption matches the options that take a value, up to where that may start.
	curlOption = textfile.Pattern(`^(?:-[sSvikLfg]*([XdHuowm])|--(request|data(?:-raw|-binary|-ascii)?|json|url|header|user|output|max-time|noproxy)(?:=|$))`)
)

// bodyOf returns the data of a request, which "@" takes from a file or from standard input.
func (t *transcript) bodyOf(c *shell.Command, data shell.Text) shell.Text {
	name, isFile := strings.CutPrefix(data.Value, "@")
	if !isFile {
		return data
	}
	if name == "-" && c.Input != nil {
		return *c.Input
	}
	content, ok := t.shell.File(name)
	if !ok {
		content.WhyUnknown = "its data is in the file " + strconv.Quote(name) + "; replay that file"
	}
	return content
}

// A route is what the path of a request says.
type route struct {
	kind    routeKind
	command string // Ryu's, such as "add" or "delete_strict"
	device  string // if the path names a switch
}

type routeKind uint8

const (
	unknownPath     routeKind = iota
	entriesPath               // takes rules in the body, and may list them
	listPath                  // only lists rules, though Ryu takes a filter by POST
	ryuClear                  // deletes all rules of a switch
	floodlightClear           // deletes all its static entries, by GET
	openDaylight
	application // takes rules of a firewall or the like, which only it can turn into flows
)

// routes are tried in order. Their patterns name the parts that they find.
var routes = []struct {
	kind    routeKind
	pattern func() *regexp.Regexp
}{
	{ryuClear, textfile.Pattern(`/stats/flowentry/clear\b(?:/(?P<device>\w+))?`)},
	{entriesPath, textfile.Pattern(`/stats/flowentry/(?P<command>\w+)(?:/(?P<device>\w+))?`)},
	{listPath, textfile.Pattern(`/stats/flow/`)},
	{floodlightClear, textfile.Pattern(`/wm/static\w+/clear/(?P<device>[\w:]+)/json`)},
	{entriesPath, textfile.Pattern(`/wm/static\w+/(?:list/(?P<device>[\w:]+)/)?json`)},
	{entriesPath, textfile.Pattern(`/onos/v1/flows(?:/(?P<device>[\w:%]+))?`)},
	{openDaylight, textfile.Pattern(`/restconf/|/rests/data/`)},
	{application, textfile.Pattern(`/(?:firewall|acl|qos)/rules\b|/router/(?:[\da-f]{16}|all)\b|/onos/v1/(?:intents|flowobjectives)\b`)},
}

func routeOf(url string) route {
	for _, r := range routes {
		m := r.pattern().FindStringSubmatch(url)
		if m == nil {
			continue
		}
		part := func(name string) string {
			if i := r.pattern().SubexpIndex(name); i >= 0 {
				return m[i]
			}
			return ""
		}
		return route{r.kind, part("command"), strings.ReplaceAll(part("device"), "%3A", ":")}
	}
	return route{}
}

// ruleBody matches data that is a rule, wherever it is sent.
var ruleBody = textfile.Pattern(`["'](?:match|selector)["'] *: *\{|["'](?:actions|nw[_-](?:src|dst|proto)|(?:src|dst)-(?:ip|mac))["'] *: *"`)

// followCurl follows a request to Ryu, Floodlight or ONOS. Others are passed over, unless they carry a rule.
func (t *transcript) followCurl(c *shell.Command) {
	t.be("shell commands")
	r := t.parseCurl(c)
	to := routeOf(r.url.Value)
	onlyAsks := to.kind == listPath || (r.method == "GET" && to.kind != floodlightClear)
	carriesRule := r.body != nil && ruleBody().MatchString(r.body.Value)
	switch {
	case onlyAsks:
		t.console.asked = questionOf(r, to) // the answer is read as JSON
	case to.kind != unknownPath || carriesRule:
		t.closeDump()
		t.changeByREST(c, r, to)
	}
}

// A question is what the last command has asked a controller.
type question uint8

const (
	nothingAsked question = iota
	askedForRules
	askedForOther
)

func questionOf(r request, to route) question {
	switch {
	case to.kind == entriesPath || to.kind == listPath:
		return askedForRules
	case r.url.WhyUnknown != "":
		return nothingAsked
	}
	return askedForOther
}

// changeByREST follows a request that changes rules.
func (t *transcript) changeByREST(c *shell.Command, r request, to route) {
	if t.console.failed {
		t.warnf(c.Line, "left out a command that printed an error")
		return
	}
	if why := obstacle(c, r, to); why != "" {
		t.refuse(c, why)
		return
	}
	t.accept()
	if to.kind == ryuClear || to.kind == floodlightClear {
		t.later(func() { t.jsonEntries().clear(to.device, to.kind == ryuClear, c.Line) })
		return
	}
	if to.command == "" && r.method == "DELETE" {
		to.command = "delete"
	}
	t.readJSON(r.body.Value, cmp.Or(r.body.Line, c.Line), jsonRequest{to.command, to.device})
}

// obstacle says why the effect of a request cannot be known, or is empty.
func obstacle(c *shell.Command, r request, to route) string {
	// An unknown host does no harm if the body or the path names the switch.
	whyUnknown := r.url.WhyUnknown
	if r.body != nil {
		whyUnknown = r.body.WhyUnknown
	} else if to.device != "" && r.url.Unset {
		whyUnknown = ""
	}
	whyUnknown = cmp.Or(c.WhyUnknown, whyUnknown)
	switch {
	case to.kind == unknownPath && r.url.WhyUnknown != "":
		return r.url.WhyUnknown
	case to.kind == unknownPath, to.kind == application:
		return fmt.Sprintf("curl sends a rule to %.120q, a REST path that tailor does not read", r.url.Value) + dumpInstead
	case to.kind == openDaylight:
		return "tailor does not read OpenDaylight's flows" + dumpInstead
	case r.method != "POST" && r.method != "DELETE" && to.kind != floodlightClear:
		return fmt.Sprintf("no controller takes a rule by the method %.20q", r.method)
	case whyUnknown == "" && r.body == nil && to.kind == entriesPath:
		return "the request holds no rule, and only the controller knows which one it means"
	}
	return whyUnknown
}
