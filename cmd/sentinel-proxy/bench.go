package main

import (
	"github.com/spf13/cobra"

	"github.com/sentinel-proxy/sentinel-proxy/bench"
)

func benchCommand() *cobra.Command { return bench.Command(buildVersion()) }
