package shell

import (
	"cmp"
	"fmt"

	"mvdan.cc/sh/v3/syntax"
)

// A scope is what a command inherits from the constructs around it.
type scope struct {
	first             int // the script's line that is line 1 of the positions
	depth             int
	arguments         []Text              // of the function; nil outside one
	shifted           *int                // how many of those it has dropped
	shadowed          map[string]variable // what its local variables were outside
	input             *Text
	output            *Text // gathers what is printed, if that is wanted
	place             Place
	piped, redirected bool
	whyUnknown        string
}

func (s scope) line(n syntax.Node) int { return s.first + int(n.Pos().Line()) - 1 }

// underUnknown returns the scope of commands that depend on something unknown.
func (s scope) underUnknown(n syntax.Node, construct string) scope {
	s.whyUnknown = cmp.Or(s.whyUnknown, fmt.Sprintf("the %s on line %d cannot be followed without running the script", construct, s.line(n)))
	return s
}

// An outcome is a command's exit status, as far as the text tells.
type outcome uint8

const (
	presumed  outcome = iota // a program, which a script's author expects to succeed
	succeeded                // these two are certain
	failed
	undecided // a test of something unknown
)

func outcomeOf(ok bool) outcome {
	if ok {
		return succeeded
	}
	return failed
}

func (f *Follower) list(list []*syntax.Stmt, s scope) (last outcome) {
	for _, statement := range list {
		last = f.statement(statement, s)
	}
	return last
}

func (f *Follower) statement(statement *syntax.Stmt, s scope) outcome {
	if !f.proceed() {
		return undecided
	}
	s, closeFile := f.redirect(statement.Redirs, s)
	result := f.command(statement.Cmd, s)
	closeFile()
	switch {
	case !statement.Negated:
		return result
	case result == succeeded || result == failed:
		return outcomeOf(result == failed)
	}
	return undecided
}

func (f *Follower) command(command syntax.Command, s scope) outcome {
	switch c := command.(type) {
	case *syntax.CallExpr:
		return f.call(c, s)
	case *syntax.BinaryCmd:
		return f.binary(c, s)
	case *syntax.Block:
		return f.list(c.Stmts, s)
	case *syntax.Subshell:
		f.inSubshell(func() { f.list(c.Stmts, s) })
	case *syntax.TimeClause:
		if c.Stmt != nil {
			return f.statement(c.Stmt, s)
		}
	case *syntax.FuncDecl:
		if c.Name != nil && f.keep(int(c.End().Offset()-c.Pos().Offset())) {
			f.functions[c.Name.Value] = function{c.Body, s.first}
		}
	case *syntax.DeclClause:
		f.declare(c, s)
	case *syntax.ArithmCmd:
		return f.arithmetic(c.X, s)
	case *syntax.LetClause:
		for _, x := range c.Exprs {
			f.arithmetic(x, s)
		}
	case *syntax.TestClause:
		return f.doubleBrackets(c.X, s)
	case *syntax.IfClause:
		f.branch(c, s)
	case *syntax.CaseClause:
		for _, item := range c.Items {
			f.list(item.Stmts, s.underUnknown(c, "case"))
		}
	case *syntax.ForClause:
		f.forLoop(c, s)
	case *syntax.WhileClause:
		test := func(s scope) outcome { return f.list(c.Cond, s) }
		f.repeat(c, test, outcomeOf(!c.Until), func(s scope) { f.list(c.Do, s) }, s)
	}
	return presumed
}

func (f *Follower) binary(c *syntax.BinaryCmd, s scope) outcome {
	if c.Op != syntax.AndStmt && c.Op != syntax.OrStmt {
		left, pipe := s, new(Text)
		left.output, left.piped = pipe, true
		f.inSubshell(func() { f.statement(c.X, left) })
		s.input = pipe
		f.inSubshell(func() { f.statement(c.Y, s) })
		return undecided // it is usually a search
	}
	first, and := f.statement(c.X, s), c.Op == syntax.AndStmt
	switch {
	case first == outcomeOf(!and):
		return first
	case first == outcomeOf(and):
		return f.statement(c.Y, s)
	case first == presumed && and:
		if f.statement(c.Y, s) == undecided {
			return undecided
		}
		return presumed
	}
	f.statement(c.Y, s.underUnknown(c, "condition"))
	return undecided
}

func (f *Follower) branch(c *syntax.IfClause, s scope) {
	for clause := c; clause != nil; clause = clause.Else {
		result := succeeded // as a final "else" has no condition
		if len(clause.Cond) > 0 {
			result = f.list(clause.Cond, s)
		}
		switch result {
		case failed:
		case succeeded:
			f.list(clause.Then, s)
			return
		default:
			s = s.underUnknown(clause, "condition")
			f.list(clause.Then, s)
		}
	}
}

func (f *Follower) forLoop(c *syntax.ForClause, s scope) {
	switch loop := c.Loop.(type) {
	case *syntax.CStyleLoop:
		f.arithmetic(loop.Init, s)
		test := func(s scope) outcome { return f.arithmetic(loop.Cond, s) }
		f.repeat(c, test, succeeded, func(s scope) { f.list(c.Do, s); f.arithmetic(loop.Post, s) }, s)
	case *syntax.WordIter:
		items := f.words(loop.Items, s)
		if !loop.InPos.IsValid() && s.arguments != nil {
			items = s.positional()
		}
		noList := !loop.InPos.IsValid() && s.arguments == nil
		unknownItems := noList || whyAnyUnknown(items) != "" || hasGlob(items)
		if unknownItems || c.Select || breaks(c) {
			s = s.underUnknown(c, "loop")
			items = []Text{{}}
		}
		for _, item := range items {
			if !f.proceed() {
				return
			}
			f.set(loop.Name.Value, variable{values: []string{item.Value}}, s)
			f.list(c.Do, s)
		}
	}
}

// repeat follows a loop for as long as its test has the outcome wanted.
func (f *Follower) repeat(loop syntax.Node, test func(scope) outcome, wanted outcome, body func(scope), s scope) {
	for followable := s.whyUnknown == "" && !breaks(loop); f.proceed(); {
		result := test(s)
		isCertain := result == succeeded || result == failed
		switch {
		case isCertain && result != wanted:
			return
		case !isCertain || !followable:
			body(s.underUnknown(loop, "loop"))
			return
		}
		body(s)
	}
}

// breaks reports whether a loop may be left from within.
func breaks(loop syntax.Node) (found bool) {
	syntax.Walk(loop, func(n syntax.Node) bool {
		if call, ok := n.(*syntax.CallExpr); ok && len(call.Args) > 0 {
			switch call.Args[0].Lit() {
			case "break", "continue", "exit", "return":
				found = true
			}
		}
		return !found
	})
	return found
}

// redirect applies a statement's redirections. The function that it returns
// notes what was written to a file.
func (f *Follower) redirect(redirections []*syntax.Redirect, s scope) (_ scope, closeFile func()) {
	closeFile = func() {}
	for _, r := range redirections {
		switch r.Op {
		case syntax.Hdoc, syntax.DashHdoc:
			s.input = new(f.document(r.Hdoc, s))
		case syntax.WordHdoc:
			s.input = new(f.word(r.Word, s))
		case syntax.RdrIn:
			s.input = new(f.read(f.word(r.Word, s)))
		case syntax.RdrOut, syntax.AppOut, syntax.RdrAll:
			if r.N != nil && r.N.Value != "1" {
				continue
			}
			name, content := f.word(r.Word, s), new(Text)
			if earlier, ok := f.File(name.Value); ok && r.Op == syntax.AppOut {
				*content = earlier
			}
			s.output, s.redirected = content, true
			closeFile = func() { f.SetFile(name.Value, *content) }
		}
	}
	return s, closeFile
}

// read returns the content of a file, or why that is unknown.
func (f *Follower) read(name Text) Text {
	if content, ok := f.File(name.Value); ok {
		return content
	}
	return Text{WhyUnknown: fmt.Sprintf("the file %.80q is not part of this text", name.Value)}
}
