# One run on a cluster that the Dask operator starts and removes. First:
#   kubectl create configmap dask-cgp-jobs --from-file=jobs/examples/nightly.toml
#   kubectl create secret generic dask-cgp-storage --from-env-file=storage.env
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dask-cgp
spec:
  job:
    spec:
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: job
          image: dask-cgp  # Yours, built from deploy/Dockerfile.
          command: [dask-cgp, run, /jobs/nightly.toml, --json-logs]
          env:  # The operator starts this pod before the scheduler is up.
            - {name: DASK_CGP__CONNECT_TIMEOUT, value: 10m}
            - {name: DASK_CGP__WORKER_TIMEOUT, value: 30m}
          resources:
            limits: {memory: 4Gi, cpu: "1"}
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
  cluster:
    spec:
      worker:
        replicas: 8
        spec:
          securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
          containers:
            - name: worker
              image: dask-cgp  # Yours, built from deploy/Dockerfile.
              # Left to itself, a worker of one thread takes only one core's share of the memory.
              command: [dask, worker, $(DASK_SCHEDULER_ADDRESS), --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 4GiB, --no-dashboard]
              resources:
                limits: {memory: 4Gi, cpu: "1"}
              securityContext: {readOnlyRootFilesystem: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
              volumeMounts:
                - {name: tmp, mountPath: /tmp}
          volumes:
            - {name: tmp, emptyDir: {}}
      scheduler:
        spec:
          securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
          containers:
            - name: scheduler
              image: dask-cgp  # Yours, built from deploy/Dockerfile.
              command: [dask, scheduler, --no-dashboard]
              resources:
                limits: {memory: 2Gi, cpu: "1"}
              securityContext: {readOnlyRootFilesystem: true, allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
              ports:
                - {name: tcp-comm, containerPort: 8786}
              volumeMounts:
                - {name: tmp, mountPath: /tmp}
          volumes:
            - {name: tmp, emptyDir: {}}
        service:
          type: ClusterIP
          selector: {dask.org/cluster-name: dask-cgp, dask.org/component: scheduler}
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
---
# Whoever reaches a scheduler can run code on it, so only this job's pods and the operator may.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dask-cgp
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: dask-cgp}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: dask-cgp}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
