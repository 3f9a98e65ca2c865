{{/* Refuses settings under which a run that has not failed could not resume. Takes the root and the new variables. */}}
{{- define "nestgrad.checkUpgrade" -}}
{{- $root := first . }}
{{- $new := last . }}
{{- $namespace := $root.Release.Namespace }}
{{- $old := lookup "v1" "ConfigMap" $namespace (print $root.Release.Name "-settings") | dig "data" dict }}
{{- $isHealthy := false }}
{{- range (lookup "batch/v1" "Job" $namespace "").items }}
{{- $labels := .metadata.labels | default dict }}
{{- if and (eq (get $labels "app.kubernetes.io/instance") $root.Release.Name) (eq (get $labels "app.kubernetes.io/name") "nestgrad") }}
{{- $isHealthy = not (dig "metadata" "annotations" "nestgrad/failure" "" .) }}
{{- end }}
{{- end }}
{{- if and $isHealthy (eq (get $old "NESTGRAD_OUT") $new.NESTGRAD_OUT) }}
{{- $known := $root.Files.Get "options.yaml" | fromYaml }}
{{- range $option := $known.fixed }}
{{- $name := include "nestgrad.variable" $option }}
{{- $default := get $known.defaults $option }}
{{- $was := get $old $name | default $default }}
{{- $is := get $new $name | default $default }}
{{- $isSameNumber := and (float64 $was) (eq (float64 $was) (float64 $is)) }}
{{- if not (or (eq $was $is) $isSameNumber (and (eq $option "learning-rate") $was $is)) }}
{{- fail (printf "the run cannot resume: %s was %q and would be %q. It is left as it is. To start a new run, also set another out" $option $was $is) }}
{{- end }}
{{- end }}
{{- range $option, $choices := $known.choices }}
{{- with get $new (include "nestgrad.variable" $option) }}
{{- if not (has . $choices) }}
{{- fail (printf "options.%s is %q, which is not one of %s. The run is left as it is" $option . (join ", " $choices)) }}
{{- end }}
{{- end }}
{{- end }}
{{- if ge (int (get $new "NESTGRAD_TOLERANCE")) (int $new.NESTGRAD_WORKERS) }}
{{- fail "options.tolerance must be below workers. The run is left as it is" }}
{{- end }}
{{- end }}
{{- end }}
