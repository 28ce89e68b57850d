package shell

import (
	"cmp"
	"slices"
	"strings"

	"tailor/internal/textfile"
)

// A Place is a host, or a container on one, as in "node1/ovs". It is empty if nothing names it.
type Place string

// Within returns the place of something that is called name at p.
func (p Place) Within(name string) Place {
	if p == "" {
		return Place(name)
	}
	return p + "/" + Place(name)
}

// A wrapper is a program that runs the command that follows its own words.
type wrapper struct {
	words    string // that it starts with
	valued   string // its options that take the next word
	operands int    // after its options; the first names the place, if it leads to one
	leadsTo  destination
}

type destination uint8

const (
	samePlace destination = iota
	container
	otherHost
)

const (
	containerOptions = "-e --env -u --user -w --workdir --env-file"
	clusterOptions   = "-n --namespace -c --container --context --kubeconfig"
)

var wrappers = []wrapper{
	{words: "sudo", valued: "-u -g -p -C -D"},
	{words: "doas", valued: "-u"},
	{words: "env", valued: "-u"},
	{words: "nice", valued: "-n"},
	{words: "watch", valued: "-n"},
	{words: "sshpass", valued: "-p -f"},
	{words: "timeout", valued: "-s -k", operands: 1},
	{words: "chroot", operands: 1},
	{words: "nohup"}, {words: "command"}, {words: "exec"}, {words: "time"},
	{words: "ip netns exec", operands: 1}, // a namespace shares its host's sockets, and so its bridges
	{"ssh", "-i -p -l -o -F -J -L -R -b -c -E", 1, otherHost},
	{"vagrant ssh", "", 1, otherHost},
	{"kubectl exec", clusterOptions, 1, otherHost},
	{"oc exec", clusterOptions, 1, otherHost},
	{"oc debug", clusterOptions, 1, otherHost},
	{"oc rsh", clusterOptions, 1, otherHost},
	{"docker compose exec", containerOptions, 1, container},
	{"docker-compose exec", containerOptions, 1, container},
	{"docker exec", containerOptions, 1, container},
	{"podman exec", containerOptions, 1, container},
	{"nerdctl exec", containerOptions, 1, container},
	{"crictl exec", "", 1, container},
	{"lxc exec", "--env", 1, container},
	{"incus exec", "--env", 1, container},
}

// IsWrapper reports whether a program may run the command that follows it.
func IsWrapper(program string) bool {
	return isShell(program) || slices.ContainsFunc(wrappers, func(w wrapper) bool { return w.program() == program })
}

func isShell(program string) bool {
	return slices.Contains([]string{"sh", "bash", "dash", "ash", "zsh", "su", "eval"}, program)
}

func (w wrapper) program() string {
	program, _, _ := strings.Cut(w.words, " ")
	return program
}

// unwrap takes the wrappers off c. If what remains is text for another shell, it returns that.
// A wrapper with no command stays, with c.Place as the place that it logs in to.
func (c *Command) unwrap() (script Text, isScript bool) {
	for {
		program, rest := c.Program(), c.Words[1:]
		if isShell(program) {
			at := slices.IndexFunc(rest, func(t Text) bool { return isOption(t) && strings.HasSuffix(t.Value, "c") })
			switch {
			case program == "eval":
				return Join(rest, " "), true
			case at >= 0 && at+1 < len(rest):
				return rest[at+1], true
			case c.Input != nil && !slices.ContainsFunc(rest, isOperand):
				return *c.Input, true
			case program == "sh" && len(rest) > 1 && !strings.HasSuffix(rest[0].Value, ".sh"): // Mininet's "sh COMMAND"
				c.Words = rest
				continue
			}
			return Text{}, false
		}
		rest, isWrapped := c.enter(program, rest)
		switch {
		case isWrapped && program == "ssh" && len(rest) == 0 && c.Input != nil:
			return *c.Input, true
		case !isWrapped || len(rest) == 0:
			return Text{}, false
		case program == "ssh" && strings.Contains(rest[0].Value, " "), program == "watch" && len(rest) == 1:
			return Join(rest, " "), true
		}
		c.Words = rest
	}
}

// enter returns the words that follow a wrapper's own, and moves c to the place where they run.
func (c *Command) enter(program string, words []Text) (_ []Text, isWrapped bool) {
	for _, w := range wrappers {
		if w.program() != program {
			continue
		}
		rest, ok := w.skipName(words)
		if !ok || len(rest) < w.operands {
			continue
		}
		if w.leadsTo != samePlace {
			name := rest[0]
			if !name.Unset {
				c.WhyUnknown = cmp.Or(c.WhyUnknown, name.WhyUnknown)
			}
			if w.leadsTo == otherHost {
				c.Place = ""
			}
			host := name.Value[strings.LastIndexAny(name.Value, "@/")+1:]
			if program == "ssh" {
				host += sshPort(words)
			}
			c.Place = c.Place.Within(host)
		}
		return w.skipOptions(rest[w.operands:]), true
	}
	return nil, false
}

// sshPort returns ":PORT" if that is not the usual one. It tells guests behind one address apart.
func sshPort(words []Text) string {
	at := slices.IndexFunc(words, func(t Text) bool { return t.Value == "-p" })
	if at < 0 || at+1 == len(words) || words[at+1].Value == "22" {
		return ""
	}
	return ":" + words[at+1].Value
}

// skipName passes over a wrapper's subcommands, if it has those, and the options around them.
func (w wrapper) skipName(words []Text) (rest []Text, ok bool) {
	rest = w.skipOptions(words)
	for _, subcommand := range strings.Fields(w.words)[1:] {
		if len(rest) == 0 || rest[0].Value != subcommand {
			return nil, false
		}
		rest = w.skipOptions(rest[1:])
	}
	return rest, true
}

func (w wrapper) skipOptions(words []Text) []Text {
	for len(words) > 0 && (isOption(words[0]) || setsEnvironment().MatchString(words[0].Value)) {
		if len(words) > 1 && slices.Contains(strings.Fields(w.valued), words[0].Value) {
			words = words[1:]
		}
		words = words[1:]
	}
	return words
}

var setsEnvironment = textfile.Pattern(`^[A-Z_][A-Z0-9_]*=`)

func isOption(t Text) bool  { return strings.HasPrefix(t.Value, "-") }
func isOperand(t Text) bool { return !isOption(t) }
