apiVersion: v2
name: nestgrad
description: One training run, on workers that may be slow, preempted or dead
type: application
version: 0.2.0
appVersion: 0.2.0
kubeVersion: ">=1.31.0-0"
