package trace

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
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
			isURL := restPath().MatchString(words[0].Value) || (r.url.Value == "" && !strings.HasPrefix(words[0].Value, "-"))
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
	curlOption = textfile.Pattern(`^(?:-[sSvikLfg]*([XdHuowm])|--(request|data(?:-raw|-binary|-ascii)?|json|header|user|output|max-time|noproxy)(?:=|$))`)
	restPath   = textfile.Pattern(`/stats/flowentry/(\w+)(?:/(\w+))?|/stats/flow/|/wm/static\w+/(?:(clear|list)/([\w:]+)/)?json|/onos/v1/flows(?:/([\w:%]+))?|/restconf/|/rests/data/`)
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
		content.Doubt = "its data is in the file " + strconv.Quote(name) + "; replay that file"
	}
	return content
}

// curl follows a request to Ryu, Floodlight or ONOS. Others are passed over.
func (t *transcript) curl(c *shell.Command) {
	r := t.parseCurl(c)
	m := restPath().FindStringSubmatch(r.url.Value)
	if m == nil {
		if r.method != "GET" && r.body != nil && ruleBody().MatchString(r.body.Value) {
			t.refuse(c, cmp.Or(r.url.Doubt, "it sends a rule to a path that tailor does not know"))
		}
		return
	}
	path, ryuCommand, floodlightCommand, device := m[0], m[1], m[3], m[2]+m[4]+m[5]
	isQuery := floodlightCommand != "clear" && (r.method == "GET" || path == "/stats/flow/")
	if isQuery {
		return // its answer is read as JSON
	}
	doubt := c.Doubt
	if r.body != nil {
		doubt = cmp.Or(doubt, r.body.Doubt)
	} else if device == "" || !r.url.Unset {
		doubt = cmp.Or(doubt, r.url.Doubt)
	}
	t.closeDump()
	switch {
	case t.console.failed:
		t.warnf(c.Line, "left out a command that printed an error")
	case strings.HasPrefix(path, "/rest"):
		t.refuse(c, "tailor does not read OpenDaylight's flows"+dumpInstead)
	case r.method != "POST" && r.method != "DELETE" && floodlightCommand != "clear":
		t.refuse(c, fmt.Sprintf("no controller takes a rule by the method %.20q", r.method))
	case doubt != "":
		t.refuse(c, doubt)
	case ryuCommand == "clear" || floodlightCommand == "clear":
		t.accept()
		t.later(func() { t.jsonEntries().clear(device, ryuCommand == "clear", c.Line) })
	case r.body == nil:
		t.refuse(c, "the request holds no rule, and only the controller knows which one it means")
	default:
		t.accept()
		command := ryuCommand
		if command == "" && r.method == "DELETE" {
			command = "delete"
		}
		t.readJSON(r.body.Value, cmp.Or(r.body.Line, c.Line), jsonRequest{command, strings.ReplaceAll(device, "%3A", ":")})
	}
}

func (t *transcript) jsonEntries() *jsonEntries {
	if t.json == nil {
		t.json = &jsonEntries{dumps: &t.dump.dumps}
	}
	return t.json
}

// readJSON reads the entries in a text that starts at a line.
func (t *transcript) readJSON(text string, line int, r jsonRequest) {
	t.later(func() {
		j := t.jsonEntries()
		j.request, j.open = r, nil
		j.jsonScanner = jsonScanner{in: bufio.NewReaderSize(strings.NewReader(text), min(len(text), 4096)), line: line, limit: textfile.MaxLine}
		err := j.step()
		for err == nil {
			err = j.step()
		}
		j.endDump()
		if !errors.Is(err, io.EOF) {
			t.emit(Event{Line: line}, err)
		}
	})
}

var (
	entryKey  = textfile.Pattern(`["'](?:match|actions|selector|treatment)["'] *:`)
	ruleBody  = textfile.Pattern(`["'](?:match|selector)["'] *: *\{|["'](?:actions|nw_src|nw_dst|nw_proto)["'] *: *"`)
	jsonStart = textfile.Pattern(`^\[?\s*\{\s*(?:["']|$)|^\[$`)
)

// embeddedJSON reads an object or a list that starts on a line and holds rules. It reports whether there was one.
func (t *transcript) embeddedJSON(l numberedLine, text string) bool {
	if !t.lenient || !jsonStart().MatchString(text) {
		return false
	}
	var body strings.Builder
	var taken []numberedLine
	for depth, line := 0, l.text; ; {
		end := endOfBrackets(line, &depth)
		body.WriteString(line[:end] + "\n")
		if depth <= 0 {
			if rest := strings.Trim(line[end:], " ,"); rest != "" { // a prompt follows an answer with no newline
				t.lines.putBack(numberedLine{rest, t.lines.number})
			}
			break
		}
		next, err := t.lines.next()
		if err == nil {
			taken, line = append(taken, next), next.text
		}
		if err != nil || strings.HasPrefix(line, "```") || body.Len() > maxStatement {
			t.lines.retry(taken)
			taken = nil
			break
		}
	}
	if err := foreignKind(body.String(), l.number); err != nil || !entryKey().MatchString(body.String()) {
		t.foreign = cmp.Or(t.foreign, err)
		t.passedOver += 1 + len(taken)
		return true
	}
	t.closeDump()
	t.be("notes with JSON")
	t.readJSON(body.String(), l.number, jsonRequest{})
	return true
}

// endOfBrackets counts a line's brackets into depth, and returns where that reaches zero, or else the line's end.
func endOfBrackets(line string, depth *int) int {
	quoted := false
	for i := range len(line) {
		switch c := line[i]; {
		case c == '"':
			quoted = !quoted
		case quoted:
		case c == '{' || c == '[':
			*depth++
		case c == '}' || c == ']':
			*depth--
			if *depth == 0 {
				return i + 1
			}
		}
	}
	return len(line)
}
