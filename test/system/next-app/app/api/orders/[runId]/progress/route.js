import { getRun } from 'workflow/api';

export async function GET(_request, { params }) {
  const lines = getRun((await params).runId).getReadable();
  return new Response(lines.pipeThrough(new TextEncoderStream()));
}
