import { resumeHook } from 'workflow/api';

export async function POST(request) {
  const { runId } = await resumeHook(`approve:${await request.text()}`, { approved: true });
  return Response.json({ runId });
}
