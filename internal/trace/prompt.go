package trace

import (
	"path"
	"strings"

	"tailor/internal/textfile"
	"tailor/internal/trace/shell"
)

// A prompt is what a shell printed before a command. The zero value stands for none.
type prompt struct {
	shown   bool
	host    shell.Place
	mininet bool
}

var (
	// userAtHost matches prompts such as "(env) me@host:~/dir$", "[me@host dir]#" and "me@host dir %".
	userAtHost = textfile.Pattern(`^(?:\([^)]*\) *)?[^\s=@"']*?[\w.-]+@([\w.-]+)[^$#%>=]{0,200}[$#%>] *`)
	// oneWord matches prompts such as "$", "sh-5.1#", "host:~$", "mininet>" and "[host ~]#".
	oneWord = textfile.Pattern(`^(?:\([^)]*\) *)?(\[[^\]=]*\]|[^\s$#%>="'<` + "`" + `-][^\s$#%>="'<]*|) ?[$#%>❯»](?: +|$)`)
	// anyMark matches the end of any other prompt, which is one only if a command follows.
	anyMark = textfile.Pattern(`^([^="'` + "`" + `]{0,200}?)[$#%>❯»λ✗➜)~] *((?:\S*/)?(?:sudo|sh|ssh|docker|kubectl|curl|dpctl|ovs-\w+) .*)`)
	// hostName matches the start of a prompt that names a host.
	hostName  = textfile.Pattern(`^\[?([A-Za-z][\w.-]*)`)
	shellName = textfile.Pattern(`(?i)^(?:(?:ba|z|da|a|k)?sh(?:-[\d.]+)?|mininet.*|containernet|onos|karaf|root|PS)$`)
)

// splitPrompt returns the prompt that a line starts with, and the command after it.
func splitPrompt(line string) (p prompt, command string, ok bool) {
	if m := userAtHost().FindStringSubmatch(line); m != nil {
		return prompt{shown: true, host: shell.Place(m[1])}, line[len(m[0]):], true
	}
	var before string
	if m := oneWord().FindStringSubmatch(line); m != nil && !isNumber(m[1]) {
		before, command = m[1], line[len(m[0]):]
	} else if m := anyMark().FindStringSubmatch(line); m != nil && !hasProse(m[1]) {
		before, command = m[1], m[2]
	} else {
		return prompt{}, "", false
	}
	p = prompt{shown: true, mininet: strings.HasPrefix(before, "mininet") || strings.HasPrefix(before, "containernet")}
	if m := hostName().FindStringSubmatch(before); m != nil && !shellName().MatchString(m[1]) {
		p.host = shell.Place(m[1])
	}
	return p, command, true
}

func isNumber(text string) bool { return text != "" && strings.Trim(text, "0123456789.") == "" }

var (
	// toolCall matches the commands that matter, after any wrappers.
	toolCall = textfile.Pattern(`(?i)\b(?:ofctl|dpctl|appctl)\b.*(?:-flows?\b|-groups?\b|-meters?\b|\bflow-mod\b|\\$|\$)|\bovs-vsctl\b.*\bdel-br\b|\bcurl +\S`)
	// shellSyntax matches lines that define something, or start a construct.
	shellSyntax = textfile.Pattern(`^(?:(?:export|declare|readonly|local|alias) +(?:-\w+ +)?\w[\w-]*=|function +[\w-]+|[\w-]+ *\(\) *(?:\{|$)` +
		`|for +\w+(?: +in |;|$)|for *\(\(|(?:while|until|if|select) |case +\S+ +in\b` +
		`|(?:cat|echo|printf|tee) .*(?:<<|>|\|)|"?\$\{?[A-Za-z_]\w*\}?"? +\S|\[\[? .*\]\]? *(?:&&|\|\|)|(?:\.|source|sh|bash) +\S+$|\./\S+$|(?:sed +-i|perl|rm|cp|mv)\b)`)
	assignment = textfile.Pattern(`^[A-Za-z_]\w*\+?=(?:"|'|\(|\$|` + "`" + `|[^\s,]*(?: *;.*| +#.*)?$)`)
)

// isCommand reports whether a line, from its start, is shell that has to be followed.
func (t *transcript) isCommand(line string) bool {
	first, _, _ := strings.Cut(line, " ")
	program := path.Base(first)
	isTool := strings.HasSuffix(program, "ofctl") || program == "dpctl" || program == "curl" || program == "ovs-appctl" || program == "ovs-vsctl"
	switch {
	case isTool && !strings.ContainsAny(first, "$#%>`"):
		return toolCall().MatchString(line) && !isSentence().MatchString(line)
	case shell.IsWrapper(program):
		return toolCall().MatchString(line) || strings.Contains(line, "<<") || strings.HasSuffix(line, `\`)
	}
	return t.shell.Defines(first) || shellSyntax().MatchString(line) || assignment().MatchString(line)
}

// isSentence matches a line of notes that starts with a tool's name.
var isSentence = textfile.Pattern(`^\S+ +(?:\S+-flows? +)?(?:is|can|will|has|shows?|prints?|lists?|command|and|to|does)\b`)
