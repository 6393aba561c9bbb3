# A nightly run in one pod, on its own threads. It opens no port. First:
#   kubectl create configmap dask-cgp-jobs --from-file=jobs/examples/nightly.toml
#   kubectl create secret generic dask-cgp-storage --from-env-file=storage.env
apiVersion: batch/v1
kind: CronJob
metadata:
  name: dask-cgp
spec:
  schedule: "30 2 * * *"
  concurrencyPolicy: Forbid
  jobTemplate:
    spec:
      backoffLimit: 2
      podFailurePolicy:
        rules:  # Bad input does not get better by trying again.
          - action: FailJob
            onExitCodes: {operator: In, values: [2]}
      template:
        spec:
          securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
          containers:
            - name: job
              image: dask-cgp  # Yours, built from deploy/Dockerfile.
              command: [dask-cgp, run, /jobs/nightly.toml, --json-logs]
              resources:
                limits: {memory: 8Gi, cpu: "4"}  # Its threads follow the limit, not the node.
              securityContext: {readOnlyRootFilesystem: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
              envFrom:
                - secretRef: {name: dask-cgp-storage}
              volumeMounts:
                - {name: tmp, mountPath: /tmp}
                - {name: jobs, mountPath: /jobs, readOnly: true}
          restartPolicy: Never
          volumes:
            - {name: tmp, emptyDir: {}}
            - {name: jobs, configMap: {name: dask-cgp-jobs}}
