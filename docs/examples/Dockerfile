FROM denoland/deno:2.9.6
WORKDIR /app
COPY . .
RUN deno install --entrypoint main.ts
USER deno
# In this form no shell stands between SIGTERM and the program.
CMD ["run", "--allow-net", "--allow-read=/tls", "--allow-env=NODE_NAME", "main.ts"]
