package main

import (
	"fmt"
	"os"

	"github.com/alecthomas/kong"

	"tailor/cmd/tailor/internal/complete"
	"tailor/internal/colue"
	"tailor/internal/pipeline"
	"tailor/profiles"
)

type completionCmd struct {
	Shell string `arg:"" enum:"bash,zsh,fish" help:"bash, zsh or fish."`

	// The scripts call back with the words that have been typed.
	Word []string `hidden:"" sep:"none"`
}

func (*completionCmd) Help() string {
	return `Examples:

    source <(tailor completion bash)
    tailor completion zsh > "${fpath[1]}/_tailor"
    tailor completion fish > ~/.config/fish/completions/tailor.fish`
}

func (c *completionCmd) Run(line *kong.Context) error {
	if c.Word != nil {
		values := map[string][]string{
			"--scheme": pipeline.Schemes(), "--variant": colue.Variants(), "--profile": profiles.Names(), "profiles": profiles.Names(),
		}
		for _, word := range complete.Candidates(line.Model.Node, c.Word, values) {
			fmt.Println(word)
		}
		return nil
	}
	script, err := complete.Script(c.Shell)
	if err == nil {
		_, err = os.Stdout.Write(script)
	}
	return err
}
