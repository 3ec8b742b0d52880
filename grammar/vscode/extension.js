// Starts `reldsl lsp` for .rel files, and again when the setting that names it changes.
const { window, workspace } = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

let client;

async function start() {
  const command = workspace.getConfiguration("reldsl").get("path");
  const documentSelector = ["file", "untitled"].map((scheme) => ({ scheme, language: "rel" }));
  // Windows looks for a program in the working folder first, so that is not the models' folder.
  const server = { command, args: ["lsp"], options: { cwd: __dirname } };
  client = new LanguageClient("reldsl", "reldsl", server, { documentSelector });
  try {
    await client.start();
  } catch {
    window.showErrorMessage(
      "The language server did not start. Install reldsl with its extra 'lsp', and give its full path in the setting reldsl.path.",
    );
  }
}

async function stop() {
  if (client?.isRunning()) await client.stop();
}

exports.activate = (context) => {
  context.subscriptions.push(
    workspace.onDidChangeConfiguration((change) => change.affectsConfiguration("reldsl.path") && stop().then(start)),
  );
  return start();
};

exports.deactivate = stop;
